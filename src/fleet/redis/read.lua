-- Returns the server's time in microseconds, and the value of each key. Of a value that is too
-- long it returns only the length, so that no host has to take it in.

local MAX_VALUE_LEN = 262144

local time = redis.call('TIME')
local values = redis.call('MGET', unpack(KEYS))
for i, value in ipairs(values) do
  if value and #value > MAX_VALUE_LEN then
    values[i] = #value
  end
end
return { time[1] * 1e6 + time[2], values }
