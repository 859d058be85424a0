//! A server on the virtual clock, with the habits of a real one. A test in `tests::script` checks
//! that it merges values exactly as Redis does when it runs `write.lua`.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::BufMut;
use parking_lot::{Mutex, MutexGuard};

use super::server::{Connection, EPOCH_SECONDS, Failure, Reply, Server, ServerTime, Stored};
use super::value::{self, MAGIC, MAX_ITEMS, MAX_LEAD, MAX_VALUE_LEN, RawItem, Scope};
use crate::base::clock::{Clock, micros};

/// Clones are the same server.
#[derive(Clone)]
pub struct Simulated {
    data: Arc<Mutex<Data>>,
    clock: Clock,
}

#[derive(Default)]
pub struct Data {
    /// Each value with the time at which it expires.
    pub values: BTreeMap<String, (Vec<u8>, i64)>,
    pub behaviour: Behaviour,
    /// Half of it passes before a command runs, and half after.
    pub round_trip: Duration,
    /// How many microseconds its clock is ahead of the virtual one.
    pub offset: i64,
    pub counts: Counts,
}

/// Commands are counted as Redis counts them, with those that scripts run.
#[derive(Debug, Default, Clone, Copy)]
pub struct Counts {
    pub sets: u64,
    pub other_commands: u64,
    /// Those that scripts were given.
    pub keys: u64,
}

#[derive(Debug, Default, Clone, Copy, PartialEq)]
pub enum Behaviour {
    #[default]
    Healthy,
    /// What was sent to it runs when it thaws, even if the sender has given up.
    Frozen,
    Full,
    Unreachable,
}

impl Simulated {
    pub fn new(clock: &Clock) -> Self {
        let data = Data { offset: 1_800_000_000_000_000, ..Data::default() };
        Self { data: Arc::new(Mutex::new(data)), clock: clock.clone() }
    }

    /// Its state, without the keys that have expired.
    pub fn data(&self) -> MutexGuard<'_, Data> {
        let mut data = self.data.lock();
        let now = self.clock.now().0 + data.offset;
        data.values.retain(|_, (_, expires)| now < *expires);
        data
    }

    fn run<T: Send + 'static>(
        &self,
        command: impl FnOnce(&mut Data, i64) -> Result<T, Failure> + Send + 'static,
    ) -> Reply<'static, T> {
        let server = self.clone();
        let task = tokio::spawn(async move {
            let one_way = server.data.lock().round_trip / 2;
            pause(one_way).await;
            while server.data.lock().behaviour == Behaviour::Frozen {
                pause(Duration::from_millis(100)).await;
            }
            let reply = match &mut *server.data.lock() {
                Data { behaviour: Behaviour::Unreachable, .. } => {
                    Err(Failure::Lost("refused".into()))
                }
                data => {
                    let now = server.clock.now().0 + data.offset;
                    command(data, now)
                }
            };
            pause(one_way).await;
            reply
        });
        Box::pin(async { task.await.unwrap() })
    }
}

async fn pause(span: Duration) {
    if !span.is_zero() {
        tokio::time::sleep(span).await;
    }
}

impl Data {
    fn get(&self, key: &str, now: i64) -> Option<&[u8]> {
        self.values.get(key).filter(|(_, expires)| now < *expires).map(|(value, _)| &value[..])
    }

    fn set(&mut self, key: String, value: Vec<u8>, expires: i64) -> Result<(), Failure> {
        self.counts.sets += 1;
        if self.behaviour == Behaviour::Full {
            return Err(Failure::Rejected("OOM".into()));
        }
        self.values.insert(key, (value, expires));
        Ok(())
    }
}

impl Server for Simulated {
    fn connect(&self) -> Reply<'_, Box<dyn Connection>> {
        let connection: Box<dyn Connection> = Box::new(self.clone());
        self.run(|data, _| {
            data.counts.other_commands += 1;
            Ok(connection)
        })
    }
}

/// EVALSHA, TIME and MGET.
const COMMANDS_PER_SCRIPT: u64 = 3;
const EPOCH_MICROS: i64 = EPOCH_SECONDS as i64 * 1_000_000;

impl Connection for Simulated {
    fn read<'a>(&'a self, keys: &'a [String]) -> Reply<'a, (ServerTime, Vec<Stored>)> {
        let keys = keys.to_vec();
        self.run(move |data, now| {
            data.counts.other_commands += COMMANDS_PER_SCRIPT;
            data.counts.keys += keys.len() as u64;
            let values = keys.iter().map(|key| match data.get(key, now) {
                None => Stored::Nothing,
                Some(value) if value.len() > MAX_VALUE_LEN => Stored::Oversized,
                Some(value) => Stored::Value(value.to_vec()),
            });
            Ok((ServerTime(now), values.collect()))
        })
    }

    fn write<'a>(&'a self, values: &'a [(String, Vec<u8>)]) -> Reply<'a, ServerTime> {
        let values = values.to_vec();
        self.run(move |data, now| {
            data.counts.other_commands += COMMANDS_PER_SCRIPT;
            data.counts.keys += values.len() as u64;
            for (key, new) in values {
                if let Some((value, expires)) = merge(data.get(&key, now).unwrap_or(&[]), &new, now)
                {
                    data.set(key, value, expires)?;
                }
            }
            Ok(ServerTime(now))
        })
    }

    fn renew_epoch<'a>(&'a self, key: &'a str) -> Reply<'a, Option<u64>> {
        let key = key.to_owned();
        self.run(move |data, now| {
            data.counts.other_commands += 1;
            let found = data.values.get_mut(&key).filter(|(_, expires)| now < *expires);
            Ok(found.and_then(|(epoch, expires)| {
                *expires = now + EPOCH_MICROS;
                str::from_utf8(epoch).ok()?.parse().ok()
            }))
        })
    }

    fn set_epoch<'a>(&'a self, key: &'a str, epoch: u64) -> Reply<'a, ()> {
        let key = key.to_owned();
        self.run(move |data, now| data.set(key, epoch.to_string().into(), now + EPOCH_MICROS))
    }
}

/// The merged value and its expiry, or `None` if `new` adds nothing to `old`.
pub fn merge(old: &[u8], new: &[u8], now: i64) -> Option<(Vec<u8>, i64)> {
    let (mut items, mut changed) = (in_force(old, now), false);
    for mut new in in_force(new, now) {
        let wins = |old: &RawItem<'_>| {
            let repeats =
                old.scope == Scope::Type as u8 && old.digest == new.digest && old.digest != 0;
            let lead = if repeats { 1_000_000 } else { 0 };
            covers(old, &new) && (old.confirmed + lead > new.confirmed || old.summed == new.summed)
        };
        if !items.iter().any(wins) {
            let gone =
                items.extract_if(.., |old| covers(&new, old) && old.confirmed <= new.confirmed);
            new.expires = gone.fold(new.expires, |latest, old| latest.max(old.expires));
            items.push(new);
            changed = true;
        }
    }
    items.sort_by_key(|item| (!item.scope, !item.confirmed, item.qtype));
    let mut value = MAGIC.to_vec();
    for item in items.iter().take(MAX_ITEMS) {
        value.put_i64(item.expires);
        value.put_slice(item.summed);
        value.put_u32(item.checksum);
    }
    changed.then_some((value, items.iter().map(|item| item.expires).max()?))
}

fn in_force(value: &[u8], now: i64) -> Vec<RawItem<'_>> {
    let mut items = value::split(value).unwrap_or_default();
    items.retain(|item| item.expires > now && item.confirmed <= now + MAX_LEAD);
    let latest = now + micros(Duration::from_hours(366 * 24));
    items.iter_mut().for_each(|item| item.expires = item.expires.min(latest));
    items
}

fn covers(a: &RawItem<'_>, b: &RawItem<'_>) -> bool {
    match a.scope == b.scope {
        true => a.scope != Scope::Type as u8 || a.qtype == b.qtype,
        false => b.scope < a.scope && a.scope <= Scope::Below as u8,
    }
}
