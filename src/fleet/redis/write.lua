-- Merges the items of ARGV[i] into the value of KEYS[i], so that the latest confirmation wins.
-- Returns the server's time. Times are in microseconds, and value.rs describes the format.

local MAGIC = 'HFS\1'
local MAX_VALUE_LEN, MAX_ITEMS, MAX_LEAD = 262144, 32, 1e6
local HEADER, HEADER_LEN, EXPIRY_LEN, CHECKSUM_LEN = '>i8i8BI2Bc8I2', 30, 8, 4
local TYPE, BELOW = 0, 2
-- A change reaches every host at about the same time, and only the first needs to store it.
local SAME_CONFIRMATION = 1e6
local MAX_LIFETIME = 366 * 86400e6

---@class Item
---@field expires number
---@field confirmed number
---@field scope integer
---@field type integer
---@field digest string
---@field rest string Its bytes after the expiry.

local time = redis.call('TIME')
local now = time[1] * 1e6 + time[2]

--- The items of a value that are in force. A value that is not ours, or is cut short, has none.
---@param value string|false
---@return Item[]
local function items_of(value)
  if not value or #value > MAX_VALUE_LEN or value:sub(1, #MAGIC) ~= MAGIC then
    return {}
  end
  local items, at = {}, #MAGIC + 1
  while at <= #value do
    if at + HEADER_LEN > #value then
      return {}
    end
    local expires, confirmed, scope, qtype, _, digest, len = struct.unpack(HEADER, value, at)
    local last = at + HEADER_LEN + len + CHECKSUM_LEN - 1
    if last > #value then
      return {}
    end
    if expires > now and confirmed <= now + MAX_LEAD then
      items[#items + 1] = {
        expires = math.min(expires, now + MAX_LIFETIME),
        confirmed = confirmed,
        scope = scope,
        type = qtype,
        digest = digest,
        rest = value:sub(at + EXPIRY_LEN, last),
      }
    end
    at = last + 1
  end
  return items
end

--- Whether `a` supersedes `b` if it is the later one. A scope of a later release is left alone.
---@param a Item
---@param b Item
---@return boolean
local function covers(a, b)
  if a.scope == b.scope then
    return a.scope ~= TYPE or a.type == b.type
  end
  return b.scope < a.scope and a.scope <= BELOW
end

--- The items with `new` among them, or nil if it adds nothing to them.
---@param items Item[]
---@param new Item
---@return Item[]?
local function merge(items, new)
  local kept = { new }
  for _, old in ipairs(items) do
    local repeats = old.scope == TYPE and old.digest == new.digest and old.digest ~= '\0\0\0\0\0\0\0\0'
    local lead = repeats and SAME_CONFIRMATION or 0
    if covers(old, new) and (old.confirmed + lead > new.confirmed or old.rest == new.rest) then
      return nil
    elseif covers(new, old) and old.confirmed <= new.confirmed then
      -- Another host may write the old item again for as long as it would have lasted.
      new.expires = math.max(new.expires, old.expires)
    else
      kept[#kept + 1] = old
    end
  end
  return kept
end

--- If the items do not all fit, the oldest answers go. Removals and flushes stay.
---@param key string
---@param items Item[]
local function store(key, items)
  table.sort(items, function(a, b)
    if a.scope ~= b.scope then
      return a.scope > b.scope
    elseif a.confirmed ~= b.confirmed then
      return a.confirmed > b.confirmed
    end
    return a.type < b.type
  end)
  local parts, len, expires = { MAGIC }, #MAGIC, now
  for _, item in ipairs(items) do
    if #parts <= MAX_ITEMS and len + EXPIRY_LEN + #item.rest <= MAX_VALUE_LEN then
      parts[#parts + 1] = struct.pack('>i8', item.expires) .. item.rest
      len = len + EXPIRY_LEN + #item.rest
      expires = math.max(expires, item.expires)
    end
  end
  local milliseconds = string.format('%.0f', math.ceil((expires - now) / 1000))
  redis.call('SET', key, table.concat(parts), 'PX', milliseconds)
end

for i, value in ipairs(redis.call('MGET', unpack(KEYS))) do
  local items, changed = items_of(value), false
  for _, new in ipairs(items_of(ARGV[i])) do
    local merged = merge(items, new)
    items, changed = merged or items, changed or merged ~= nil
  end
  if changed then
    store(KEYS[i], items)
  end
end
return now
