//! What goes to the server in one request, and what is done with the reply.
//!
//! Every zone with something queued gets an equal part of a batch, so none can starve another. A
//! session may be dropped at any await, so a batch that did not succeed cleans up when it is dropped.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::flushes::is_meant_for;
use super::reads::Read;
use super::server::{ServerTime, Stored};
use super::state::{ReadResult, State, WriteResult};
use super::value::{self, Found, Ignored, Item, Keys, Offset, Scope, SharedAnswer};
use super::zone::SharedZone;
use crate::base::clock::Time;
use crate::wire::Name;

/// A script blocks the server while it runs, so a batch stays small.
const MAX_KEYS: usize = 256;
const MAX_BYTES: usize = 1 << 20;

pub struct WriteBatch<'a> {
    pub values: Vec<(String, Vec<u8>)>,
    /// Each zone's names, and the numbers of its flushes.
    parts: Vec<(&'a SharedZone, Vec<Name>, Vec<u64>)>,
    state: &'a State,
}

impl<'a> WriteBatch<'a> {
    pub fn take(
        zones: &'a [Arc<SharedZone>],
        keys: &Keys,
        offset: Offset,
        state: &'a State,
    ) -> Self {
        let is_busy = |zone: &&Arc<SharedZone>| {
            zone.flushes.lock().unsent().len() > 0 || zone.writes.lock().queued() > 0
        };
        let busy: Vec<_> = zones.iter().filter(is_busy).take(MAX_KEYS).collect();
        let mut batch = Self { values: Vec::new(), parts: Vec::new(), state };
        for zone in &busy {
            batch.add(zone, keys, offset, (MAX_KEYS / busy.len(), MAX_BYTES / busy.len()));
        }
        batch
    }

    pub fn succeeded(mut self) {
        for (zone, _, flushes) in self.parts.drain(..) {
            zone.flushes.lock().mark_sent(&flushes);
        }
        self.values.iter().for_each(|_| self.state.stats.writes.count(WriteResult::Sent));
    }

    fn add(&mut self, zone: &'a SharedZone, keys: &Keys, offset: Offset, room: (usize, usize)) {
        let (max_keys, max_bytes) = room;
        // A key may appear only once, because the script reads all of them before it writes any.
        let mut items = BTreeMap::<Name, Vec<Item>>::new();
        let mut flushes = Vec::new();
        for (number, name, flush) in zone.flushes.lock().unsent().take(max_keys) {
            let same_name = items.entry(name.clone()).or_default();
            same_name
                .retain(|earlier| (earlier.scope, earlier.qtype) != (flush.scope, flush.qtype));
            if same_name.len() == value::MAX_ITEMS {
                break;
            }
            same_name.push(flush.clone());
            flushes.push(*number);
        }
        let (local, mut names, mut bytes) = (zone.local.upgrade(), Vec::new(), 0);
        while items.len() < max_keys && bytes < max_bytes {
            let Some(name) = zone.writes.lock().take() else { break };
            let mut own = Vec::from_iter(zone.writes.lock().removals_of(&name).cloned());
            own.extend(local.iter().flat_map(|local| local.items(&name)));
            if !own.is_empty() {
                bytes += own.iter().map(Item::message_len).sum::<usize>();
                items.entry(name.clone()).or_default().extend(own);
                names.push(name);
            }
        }
        self.values.extend(items.into_iter().map(|(name, items)| {
            let key = keys.of(&zone.name, name.view());
            let value = value::write(&key, &items, offset);
            (key, value)
        }));
        self.parts.push((zone, names, flushes));
    }
}

impl Drop for WriteBatch<'_> {
    fn drop(&mut self) {
        let now = self.state.clock.now();
        for (zone, names, _) in &self.parts {
            names.iter().for_each(|name| zone.changed(name, now));
        }
    }
}

pub struct ReadBatch<'a> {
    /// Sorted: those of the names, and of their ancestors within the zone, where flushes are.
    pub keys: Vec<String>,
    /// The name at each key.
    names: Vec<Name>,
    reads: Vec<(&'a SharedZone, Arc<Read>)>,
    state: &'a State,
}

impl<'a> ReadBatch<'a> {
    pub fn take(zones: &'a [Arc<SharedZone>], keys: &Keys, state: &'a State) -> Self {
        let (mut wanted, mut reads) = (BTreeMap::new(), Vec::new());
        let mut busy: std::collections::VecDeque<_> = zones.iter().collect();
        while wanted.len() < MAX_KEYS
            && let Some(zone) = busy.pop_front()
        {
            let Some(read) = zone.reads.lock().take() else { continue };
            wanted.extend(path(zone, &read.name, keys));
            reads.push((&**zone, read));
            busy.push_back(zone);
        }
        let (keys, names) = wanted.into_iter().unzip();
        Self { keys, names, reads, state }
    }

    /// Offers each zone what the server had, which it read at the time `at`.
    pub fn succeeded(mut self, values: &[Stored], at: (ServerTime, Time), keys: &Keys) {
        let values = self.keys.iter().zip(&self.names).zip(values);
        let found = values.map(|((key, name), value)| (key, self.check(key, name, value, at)));
        let found: BTreeMap<_, _> = found.collect();
        for (zone, read) in &self.reads {
            let path = path(zone, &read.name, keys);
            let path: Vec<_> =
                path.filter_map(|(key, name)| Some((name, found.get(&key)?))).collect();
            let taken = self.offer(zone, &read.name, &path);
            self.state.stats.reads.count(if taken {
                ReadResult::Taken
            } else {
                ReadResult::NothingNewer
            });
            read.ended.set(self.state.clock.now()).ok();
        }
        self.reads.clear();
    }

    fn check(&self, key: &str, name: &Name, value: &Stored, at: (ServerTime, Time)) -> Vec<Found> {
        let items = match value {
            Stored::Nothing => Vec::new(),
            Stored::Oversized => vec![Err(Ignored::Oversized)],
            Stored::Value(bytes) => value::read(key, name, bytes, at),
        };
        let count = |ignored: &Ignored| self.state.stats.ignored.count(*ignored);
        items.into_iter().filter_map(|item| item.inspect_err(count).ok()).collect()
    }

    /// Offers the answers of `name` that no flush or removal hides, and says whether any was taken.
    fn offer(&self, zone: &SharedZone, name: &Name, path: &[(Name, &Vec<Found>)]) -> bool {
        let Some(local) = zone.local.upgrade() else { return false };
        let items = || path.iter().flat_map(|(at, items)| items.iter().map(move |item| (at, item)));
        let was_flushed = |answer: &SharedAnswer| {
            let later =
                items().filter(|(_, it)| it.answer.is_none() && it.confirmed >= answer.confirmed);
            later
                .map(|(at, flush)| (at, flush.scope, flush.qtype))
                .any(|flush| is_meant_for(flush, answer))
        };
        // This host's own removal may have yet to reach the server.
        let was_removed = |answer: &SharedAnswer| {
            zone.writes.lock().removals_of(name).any(|removal| {
                let covers = removal.scope == Scope::Name || removal.qtype == answer.question.qtype;
                covers && removal.confirmed >= answer.confirmed
            })
        };
        let own =
            items().filter(|(at, _)| *at == name).filter_map(|(_, item)| item.answer.as_ref());
        let mut answers: Vec<_> = own.filter(|it| !was_flushed(it) && !was_removed(it)).collect();
        answers.sort_by_key(|answer| answer.confirmed);

        let (flushes, mut taken) = (zone.flushes.lock(), false);
        for answer in answers.into_iter().filter(|answer| !flushes.hide(answer)) {
            match local.take(answer) {
                Some(cached) => taken |= cached,
                None => self.state.stats.ignored.count(Ignored::Damaged),
            }
        }
        taken
    }
}

impl Drop for ReadBatch<'_> {
    fn drop(&mut self) {
        for (zone, read) in &self.reads {
            fail(zone, read, self.state);
        }
    }
}

/// Ends a read that the server did not answer. That says nothing of the name, so no pause follows.
pub fn fail(zone: &SharedZone, read: &Read, state: &State) {
    zone.reads.lock().forget(&read.name);
    state.stats.reads.count(ReadResult::Failed);
    read.ended.set(state.clock.now()).ok();
}

/// `name` and its ancestors within the zone, each with its key.
fn path(zone: &SharedZone, name: &Name, keys: &Keys) -> impl Iterator<Item = (String, Name)> {
    let within = name.suffixes().take_while(|suffix| suffix.is_within(zone.name.view()));
    within.map(|suffix| (keys.of(&zone.name, suffix), suffix.owned()))
}
