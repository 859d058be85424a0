//! One zone's entries. Reads take no lock, and writes take turns under one.

use std::sync::Arc;

use arc_swap::ArcSwap;
use parking_lot::Mutex;

use super::entry::Entry;
use super::flush::{FlushGeneration, FlushLog, Selector};
use super::freshness::Freshness;
use super::lease::Lease;
use super::node::{self, EntryRef, Node};
use super::partitions::{Partitions, Usage};
use super::uncached::UncachedReplies;
use crate::base::clock::Time;
use crate::config::Policy;
use crate::wire::{Dnssec, Name, NameRef, Type};

pub struct Store {
    partitions: ArcSwap<Partitions>,
    /// Every write reads a node and replaces it. This lock keeps two writes from losing one.
    writer: Mutex<Writer>,
}

#[derive(Default)]
struct Writer {
    flushes: FlushLog,
    /// While a resize fills new partitions, writes go to them too.
    successor: Option<Arc<Partitions>>,
    uncached: UncachedReplies,
    changes: u64,
    /// From the partitions that came before the present ones.
    past_evictions: u64,
}

impl Store {
    pub fn new(bytes: u64, discovery: bool) -> Self {
        Self {
            partitions: ArcSwap::from_pointee(Partitions::new(bytes, discovery)),
            writer: Mutex::default(),
        }
    }

    /// The entry that answers a question, whatever its age.
    pub fn get(
        &self,
        name: NameRef<'_>,
        qtype: Type,
        dnssec: Dnssec,
        policy: &Policy,
    ) -> Option<EntryRef> {
        EntryRef::select(self.partitions.load().get(name)?, qtype, dnssec, policy)
    }

    pub fn entries_of(&self, name: NameRef<'_>) -> impl Iterator<Item = EntryRef> + use<> {
        self.partitions.load().get(name).into_iter().flat_map(EntryRef::all)
    }

    /// Visits every name, without holding up reads or writes.
    pub fn for_each<E>(
        &self,
        mut visit: impl FnMut(&Name, &[Entry]) -> Result<(), E>,
    ) -> Result<(), E> {
        self.partitions.load_full().iter().try_for_each(|(name, node)| visit(&name, &node))
    }

    /// The same for a task, whose thread has other work to do meanwhile.
    pub async fn for_each_yielding(&self, mut visit: impl FnMut(&Name, &[Entry])) {
        let partitions = self.partitions.load_full();
        for (name, node) in partitions.iter() {
            visit(&name, &node);
            tokio::task::coop::consume_budget().await;
        }
    }

    pub fn flush_generation(&self) -> FlushGeneration {
        self.writer.lock().flushes.generation
    }

    /// Replaces what `entry` outdates, and stores it too if `keep`. Returns whether it is stored.
    pub fn put(
        &self,
        name: &Name,
        entry: &Entry,
        keep: bool,
        generation: FlushGeneration,
        policy: &Policy,
        now: Time,
    ) -> bool {
        let mut writer = self.writer.lock();
        let overtaken = writer.uncached.overtakes(name, entry);
        if !keep && !overtaken {
            writer.uncached.record(name, entry);
        }
        let keep = keep && !overtaken && !writer.flushes.covers(generation, name, entry);
        // `flush --stale` spares fresh entries. So after one, a refresh may renew an entry that is
        // still cached, but may not put back one that is gone.
        let stale_flushed =
            writer.flushes.since(generation).any(|flush| matches!(flush, Selector::Stale));
        let mut stored = false;
        self.rewrite(&mut writer, name, |cached| {
            let renews = |old: &Entry| (old.qtype, old.dnssec) == (entry.qtype, entry.dnssec);
            let keep = keep && (!stale_flushed || cached.iter().any(renews));
            let entries;
            (entries, stored) = node::merge(cached, entry, keep, policy, now);
            (stored || entries.len() < cached.len()).then_some(entries)
        });
        stored
    }

    /// Whether a flush since `generation` would have removed `entry`.
    pub fn was_flushed(&self, generation: FlushGeneration, name: &Name, entry: &Entry) -> bool {
        self.writer.lock().flushes.covers(generation, name, entry)
    }

    /// Adds a name from a state file, to a store that has yet to see a query.
    pub fn restore(&self, name: &Name, entries: Vec<Entry>) {
        self.partitions.load().replace(name, &[], entries.into());
    }

    /// Puts `cached` under `lease`, unless it has been replaced since it was read.
    pub fn lease(&self, name: &Name, cached: &EntryRef, lease: &Arc<Lease>) {
        self.rewrite(&mut self.writer.lock(), name, |entries| {
            let index = cached.position_in(entries)?;
            let mut entries = entries.to_vec();
            entries[index].lease = Some(lease.clone());
            Some(entries)
        });
    }

    /// Returns how many entries were removed.
    pub fn flush(&self, selector: &Selector, policy: &Policy, now: Time) -> usize {
        self.writer.lock().flushes.record(selector);
        let unwanted = |name: &Name, entry: &Entry| match selector {
            Selector::Stale => !matches!(entry.freshness(policy, now), Freshness::Fresh { .. }),
            _ => selector.covers_entry(name, entry),
        };
        match selector {
            Selector::Name(name, _) => self.remove_from(name, unwanted),
            _ => self.remove(unwanted),
        }
    }

    /// Removes the entries that `unwanted` picks, and counts them.
    pub fn remove(&self, unwanted: impl Fn(&Name, &Entry) -> bool) -> usize {
        let partitions = self.partitions.load_full();
        let names =
            partitions.iter().filter(|(name, node)| node.iter().any(|entry| unwanted(name, entry)));
        names.map(|(name, _)| self.remove_from(&name, &unwanted)).sum()
    }

    /// Moves everything to partitions of another size or kind, while queries go on.
    pub fn resize(&self, bytes: u64, discovery: bool) {
        let old = self.partitions.load_full();
        if (old.bytes, old.discovery) == (bytes, discovery) {
            return;
        }
        let new = Arc::new(Partitions::new(bytes, discovery));
        self.writer.lock().successor = Some(new.clone());
        for (name, _) in old.iter() {
            let _turn = self.writer.lock();
            if let Some(node) = old.get(name.view()) {
                new.set(&name, node);
            }
        }
        let mut writer = self.writer.lock();
        writer.past_evictions += old.usage().evictions;
        self.partitions.store(new);
        writer.successor = None;
    }

    pub fn capacity(&self) -> u64 {
        self.partitions.load().bytes
    }

    pub fn usage(&self) -> Usage {
        let writer = self.writer.lock();
        let usage = self.partitions.load().usage();
        Usage { evictions: writer.past_evictions + usage.evictions, ..usage }
    }

    /// Grows with every write.
    pub fn changes(&self) -> u64 {
        self.writer.lock().changes
    }

    fn remove_from(&self, name: &Name, unwanted: impl Fn(&Name, &Entry) -> bool) -> usize {
        let mut removed = 0;
        self.rewrite(&mut self.writer.lock(), name, |cached| {
            let kept: Vec<_> =
                cached.iter().filter(|entry| !unwanted(name, entry)).cloned().collect();
            removed = cached.len() - kept.len();
            (removed > 0).then_some(kept)
        });
        removed
    }

    fn rewrite(
        &self,
        writer: &mut Writer,
        name: &Name,
        edit: impl FnOnce(&[Entry]) -> Option<Vec<Entry>>,
    ) {
        let partitions = self.partitions.load();
        let old = partitions.get(name.view());
        let old = old.as_deref().unwrap_or_default();
        let Some(entries) = edit(old) else { return };
        let node = Node::from(entries);
        if let Some(successor) = &writer.successor {
            successor.set(name, node.clone());
        }
        partitions.replace(name, old, node);
        writer.changes += 1;
    }
}
