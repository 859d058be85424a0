//! One zone's entries. Reads take no lock; writes take turns.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use arc_swap::ArcSwap;
use parking_lot::Mutex;

use super::node::{self, Node};
use super::shelves::{Shelves, Usage};
use super::unkept::Unkept;
use super::{Entry, EntryRef, Freshness, Kind, Lease};
use crate::base::clock::Time;
use crate::config::Policy;
use crate::wire::{Dnssec, Name, NameRef, Type};

/// A refresh that has been overtaken by more flushes than this stores nothing.
const REMEMBERED_FLUSHES: usize = 256;

pub struct Store {
    shelves: ArcSwap<Shelves>,
    writer: Mutex<Writer>,
    flushes: AtomicU64,
}

#[derive(Default)]
struct Writer {
    /// The latest last.
    flushes: VecDeque<Selector>,
    /// While a resize fills new shelves, writes go to them too.
    successor: Option<Arc<Shelves>>,
    unkept: Unkept,
    changes: u64,
    /// From the shelves that came before the present ones.
    past_evictions: u64,
}

/// Taken before asking upstream, so that the reply cannot undo a flush that came after.
#[derive(Debug, Clone, Copy)]
pub struct FlushGeneration(u64);

/// What a flush removes.
#[derive(Debug, Clone)]
pub enum Selector {
    /// Whatever could answer for the name, and for the type if there is one.
    Name(Name, Option<Type>),
    /// A name and all below it.
    Below(Name),
    All,
    /// Everything that has expired.
    Stale,
}

impl Selector {
    pub fn covers(&self, name: &Name, qtype: Type) -> bool {
        match self {
            Self::Name(flushed, only) => flushed == name && only.is_none_or(|only| only == qtype),
            Self::Below(zone) => name.is_within(zone.view()),
            Self::All => true,
            Self::Stale => false,
        }
    }

    fn covers_entry(&self, name: &Name, entry: &Entry) -> bool {
        match (self, entry.kind) {
            (Self::Name(flushed, _), Kind::Alias | Kind::NxDomain) => flushed == name,
            _ => self.covers(name, entry.qtype),
        }
    }
}

impl Store {
    pub fn new(bytes: u64, discovery: bool) -> Self {
        Self {
            shelves: ArcSwap::from_pointee(Shelves::new(bytes, discovery)),
            writer: Mutex::default(),
            flushes: AtomicU64::new(0),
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
        EntryRef::select(self.shelves.load().get(name)?, qtype, dnssec, policy)
    }

    pub fn entries_of(&self, name: NameRef<'_>) -> impl Iterator<Item = EntryRef> + use<> {
        self.shelves.load().get(name).into_iter().flat_map(EntryRef::all)
    }

    /// Visits every name, without holding up reads or writes.
    pub fn for_each<E>(
        &self,
        mut visit: impl FnMut(&Name, &[Entry]) -> Result<(), E>,
    ) -> Result<(), E> {
        self.shelves.load_full().iter().try_for_each(|(name, node)| visit(&name, &node))
    }

    /// The same for a task, whose thread has other work to do meanwhile.
    pub async fn for_each_yielding(&self, mut visit: impl FnMut(&Name, &[Entry])) {
        let shelves = self.shelves.load_full();
        for (name, node) in shelves.iter() {
            visit(&name, &node);
            tokio::task::coop::consume_budget().await;
        }
    }

    pub fn flush_generation(&self) -> FlushGeneration {
        FlushGeneration(self.flushes.load(Relaxed))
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
        let overtaken = writer.unkept.overtakes(name, entry);
        if !keep && !overtaken {
            writer.unkept.note(name, entry);
        }
        let keep = keep && !overtaken && !self.flushed_since(&writer, generation, name, entry);
        // Such a flush spares what is fresh, and so the refreshes of whatever is still held.
        let swept =
            self.flushes_since(&writer, generation).any(|flush| matches!(flush, Selector::Stale));
        let mut stored = false;
        self.rewrite(&mut writer, name, |held| {
            let renews = |old: &Entry| (old.qtype, old.dnssec) == (entry.qtype, entry.dnssec);
            let keep = keep && (!swept || held.iter().any(renews));
            let entries;
            (entries, stored) = node::merge(held, entry, keep, policy, now);
            (stored || entries.len() < held.len()).then_some(entries)
        });
        stored
    }

    /// Whether a flush since `generation` was meant for the likes of `entry`.
    pub fn was_flushed(&self, generation: FlushGeneration, name: &Name, entry: &Entry) -> bool {
        self.flushed_since(&self.writer.lock(), generation, name, entry)
    }

    /// Adds a name from a state file, to a store that has yet to see a query.
    pub fn restore(&self, name: &Name, entries: Vec<Entry>) {
        self.shelves.load().replace(name, &[], entries.into());
    }

    /// Puts `held` under `lease`, unless it has been replaced since it was read.
    pub fn vouch(&self, name: &Name, held: &EntryRef, lease: &Arc<Lease>) {
        self.rewrite(&mut self.writer.lock(), name, |entries| {
            let index = held.position_in(entries)?;
            let mut entries = entries.to_vec();
            entries[index].lease = Some(lease.clone());
            Some(entries)
        });
    }

    /// Returns how many entries were removed.
    pub fn flush(&self, selector: &Selector, policy: &Policy, now: Time) -> usize {
        {
            let mut writer = self.writer.lock();
            if writer.flushes.len() == REMEMBERED_FLUSHES {
                writer.flushes.pop_front();
            }
            writer.flushes.push_back(selector.clone());
            self.flushes.fetch_add(1, Relaxed);
        }
        let doomed = |name: &Name, entry: &Entry| match selector {
            Selector::Stale => !matches!(entry.freshness(policy, now), Freshness::Fresh { .. }),
            _ => selector.covers_entry(name, entry),
        };
        match selector {
            Selector::Name(name, _) => self.remove_from(name, doomed),
            _ => self.remove(doomed),
        }
    }

    /// Removes the entries that `doomed` picks, and counts them.
    pub fn remove(&self, doomed: impl Fn(&Name, &Entry) -> bool) -> usize {
        let shelves = self.shelves.load_full();
        let names =
            shelves.iter().filter(|(name, node)| node.iter().any(|entry| doomed(name, entry)));
        names.map(|(name, _)| self.remove_from(&name, &doomed)).sum()
    }

    /// Moves everything to shelves of another size or kind, while queries go on.
    pub fn resize(&self, bytes: u64, discovery: bool) {
        let old = self.shelves.load_full();
        if (old.bytes, old.discovery) == (bytes, discovery) {
            return;
        }
        let new = Arc::new(Shelves::new(bytes, discovery));
        self.writer.lock().successor = Some(new.clone());
        for (name, _) in old.iter() {
            let _turn = self.writer.lock();
            if let Some(node) = old.get(name.view()) {
                new.set(&name, node);
            }
        }
        let mut writer = self.writer.lock();
        writer.past_evictions += old.usage().evictions;
        self.shelves.store(new);
        writer.successor = None;
    }

    pub fn capacity(&self) -> u64 {
        self.shelves.load().bytes
    }

    pub fn usage(&self) -> Usage {
        let writer = self.writer.lock();
        let usage = self.shelves.load().usage();
        Usage { evictions: writer.past_evictions + usage.evictions, ..usage }
    }

    /// Grows with every write.
    pub fn changes(&self) -> u64 {
        self.writer.lock().changes
    }

    fn flushed_since(
        &self,
        writer: &Writer,
        generation: FlushGeneration,
        name: &Name,
        entry: &Entry,
    ) -> bool {
        self.flushes_since(writer, generation).any(|flush| flush.covers_entry(name, entry))
    }

    /// Those that are forgotten may have been of anything.
    fn flushes_since<'w>(
        &self,
        writer: &'w Writer,
        generation: FlushGeneration,
    ) -> impl Iterator<Item = &'w Selector> + use<'w> {
        let missed = (self.flushes.load(Relaxed) - generation.0) as usize;
        writer.flushes.iter().rev().chain([&Selector::All]).take(missed)
    }

    fn remove_from(&self, name: &Name, doomed: impl Fn(&Name, &Entry) -> bool) -> usize {
        let mut removed = 0;
        self.rewrite(&mut self.writer.lock(), name, |held| {
            let kept: Vec<_> = held.iter().filter(|entry| !doomed(name, entry)).cloned().collect();
            removed = held.len() - kept.len();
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
        let shelves = self.shelves.load();
        let old = shelves.get(name.view());
        let old = old.as_deref().unwrap_or_default();
        let Some(entries) = edit(old) else { return };
        let node = Node::from(entries);
        if let Some(successor) = &writer.successor {
            successor.set(name, node.clone());
        }
        shelves.replace(name, old, node);
        writer.changes += 1;
    }
}
