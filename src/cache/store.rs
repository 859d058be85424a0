//! One zone's entries. Reads take no lock, and writes take turns under one.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use arc_swap::ArcSwapOption;
use parking_lot::Mutex;

use super::copy::Copied;
use super::entry::{Entry, KindSet};
use super::flush::{FlushGeneration, FlushLog, Selector};
use super::freshness::Freshness;
use super::lease::Lease;
use super::merge::merge;
use super::node::{EntryRef, Node};
use super::partitions::{Partitions, Usage};
use super::renewal::renew;
use super::uncached::UncachedReplies;
use crate::base::clock::Time;
use crate::config::Policy;
use crate::wire::{Dnssec, Name, NameRef, Question, Type};

pub struct Store {
    /// Made at the first write. Empty moka caches take 100 KiB, and many zones are never asked.
    partitions: ArcSwapOption<Partitions>,
    capacity: AtomicU64,
    /// Every write reads a node and replaces it. This lock keeps two writes from losing one.
    writer: Mutex<Writer>,
}

#[derive(Default)]
struct Writer {
    discovery: bool,
    /// The zone is gone, so a refresh that is still running stores nothing.
    discarded: bool,
    flushes: FlushLog,
    /// While a resize fills new partitions, writes go to them too.
    successor: Option<Arc<Partitions>>,
    uncached: UncachedReplies,
    changes: u64,
    /// From the partitions that came before the present ones.
    past_evictions: u64,
}

/// What [`Store::put`] did.
#[derive(Default)]
pub struct Put {
    pub stored: bool,
    /// The name's questions whose entries are contradicted, and so must be asked again.
    pub contradicted: Vec<Question>,
    /// For an A entry, when the name's AAAA entry was last confirmed, and the reverse.
    pub other_family: Option<Time>,
}

impl Put {
    /// `entries` are those that `name` has after `new` has come.
    fn after(name: &Name, new: &Entry, stored: bool, entries: &[Entry]) -> Self {
        let contradicted = entries.iter().filter(|entry| is_contradicted(entry));
        let others = entries.iter().filter(|it| Some(it.qtype) == new.qtype.other_family());
        Self {
            stored,
            contradicted: contradicted.map(|entry| entry.question(name)).collect(),
            other_family: others.map(Entry::confirmed).max(),
        }
    }
}

impl Store {
    pub fn new(bytes: u64, discovery: bool) -> Self {
        Self {
            partitions: ArcSwapOption::empty(),
            capacity: bytes.into(),
            writer: Mutex::new(Writer { discovery, ..Writer::default() }),
        }
    }

    /// The entry that a client may be given for a question, which is never an expired one.
    pub fn select(
        &self,
        name: NameRef<'_>,
        qtype: Type,
        dnssec: Dnssec,
        policy: &Policy,
        now: Time,
    ) -> Option<(EntryRef, Freshness)> {
        EntryRef::select(self.node(name)?, qtype, dnssec, policy, now)
    }

    /// The entry that was fetched for exactly this question, whatever its age.
    pub fn get(&self, question: &Question) -> Option<EntryRef> {
        EntryRef::exact(self.node(question.name.view())?, question.qtype, question.dnssec)
    }

    pub fn entries_of(&self, name: NameRef<'_>) -> impl Iterator<Item = EntryRef> + use<> {
        self.node(name).into_iter().flat_map(EntryRef::all)
    }

    /// Visits every name, without holding up reads or writes.
    pub fn for_each<E>(
        &self,
        mut visit: impl FnMut(&Name, &[Entry]) -> Result<(), E>,
    ) -> Result<(), E> {
        let partitions = self.partitions.load_full();
        partitions.iter().flat_map(|it| it.iter()).try_for_each(|(name, node)| visit(&name, &node))
    }

    /// The same for a task, whose thread has other work to do meanwhile.
    pub async fn for_each_yielding(&self, mut visit: impl FnMut(&Name, &[Entry])) {
        let Some(partitions) = self.partitions.load_full() else { return };
        for (name, node) in partitions.iter() {
            visit(&name, &node);
            tokio::task::coop::consume_budget().await;
        }
    }

    /// Every name, from the least to the most recently asked. moka takes the name that was written
    /// last for the one that was used last, so whatever copies or rewrites the cache goes in this order.
    pub(super) fn by_recency(&self) -> impl Iterator<Item = (Arc<Name>, Node)> + use<> {
        let partitions = self.partitions.load_full();
        let mut names: Vec<_> = partitions.iter().flat_map(|it| it.iter()).collect();
        names.sort_by_cached_key(|(_, node)| node.iter().map(|it| it.last_asked.get()).max());
        names.into_iter()
    }

    pub fn flush_generation(&self) -> FlushGeneration {
        self.writer.lock().flushes.generation
    }

    /// Replaces what `entry` supersedes, and stores it too if `keep`.
    pub fn put(
        &self,
        name: &Name,
        entry: &Entry,
        keep: bool,
        generation: FlushGeneration,
        policy: &Policy,
        now: Time,
    ) -> Put {
        let mut writer = self.writer.lock();
        if writer.uncached.overtakes(name, entry) {
            return Put::default();
        }
        if !keep {
            writer.uncached.record(name, entry);
        }
        let keep = keep && !writer.flushes.covers(generation, name, entry);
        // `flush --stale` spares fresh entries. So after one, a refresh may renew an entry that is
        // still cached, but may not put back one that is gone.
        let stale_flushed =
            writer.flushes.since(generation).any(|it| matches!(it, Selector::Stale));
        let (mut put, mut renewed) = (Put::default(), false);
        self.rewrite(&mut writer, name, |cached| {
            renewed = keep && renew(name, cached, entry, policy, now);
            if renewed {
                put = Put::after(name, entry, true, cached);
                return None;
            }
            let renews = |old: &Entry| (old.qtype, old.dnssec) == (entry.qtype, entry.dnssec);
            let keep = keep && (!stale_flushed || cached.iter().any(renews));
            let merged = merge(cached, entry, keep, policy, now);
            put = Put::after(name, entry, merged.stored, &merged.entries);
            merged.changed.then_some(merged.entries)
        });
        writer.changes += u64::from(renewed);
        put
    }

    /// Adds an entry from the shared cache, and says whether that changed anything.
    pub fn put_copy(&self, name: &Name, copy: &Copied, policy: &Policy, now: Time) -> bool {
        let (mut writer, mut changed) = (self.writer.lock(), false);
        if copy.during_wipe || !writer.uncached.overtakes(name, &copy.entry) {
            self.rewrite(&mut writer, name, |cached| {
                copy.merge(cached, policy, now).inspect(|_| changed = true)
            });
        }
        changed
    }

    /// Whether a flush since `generation` would have removed `entry`.
    pub fn was_flushed(&self, generation: FlushGeneration, name: &Name, entry: &Entry) -> bool {
        self.writer.lock().flushes.covers(generation, name, entry)
    }

    /// Removes the entry of `question` if another type's reply has contradicted it. This is for when
    /// upstream cannot be asked which is right, so the newer reply stands (RFC 8767 section 7).
    pub fn remove_if_contradicted(&self, question: &Question) {
        if self.get(question).is_some_and(|entry| is_contradicted(&entry)) {
            self.remove_from(&question.name, |name, entry| {
                is_contradicted(entry) && entry.question(name) == *question
            });
        }
    }

    /// Adds entries from a state file.
    pub fn restore(&self, name: &Name, entries: Vec<Entry>) {
        let add = |cached: &[Entry]| (!entries.is_empty()).then(|| [cached, &entries].concat());
        self.rewrite(&mut self.writer.lock(), name, add);
    }

    /// Puts `entry` under `lease`, unless it has been replaced since it was read.
    pub fn lease(&self, name: &Name, entry: &EntryRef, lease: &Arc<Lease>) {
        self.edit(name, entry, |entry| entry.lease = Some(lease.clone()));
    }

    /// Changes `entry`, unless it has been replaced since it was read.
    pub fn edit(&self, name: &Name, entry: &EntryRef, edit: impl FnOnce(&mut Entry)) {
        self.rewrite(&mut self.writer.lock(), name, |entries| {
            let index = entry.position_in(entries)?;
            let mut entries = entries.to_vec();
            edit(&mut entries[index]);
            Some(entries)
        });
    }

    /// Changes every entry, while queries go on.
    pub fn edit_all(&self, edit: impl Fn(&mut Entry)) {
        for (name, _) in self.by_recency() {
            self.rewrite(&mut self.writer.lock(), &name, |entries| {
                let mut entries = entries.to_vec();
                entries.iter_mut().for_each(&edit);
                Some(entries)
            });
        }
    }

    /// Keeps the refreshes that are under way from storing their replies.
    pub fn refuse_refreshes_in_flight(&self) {
        self.writer.lock().flushes.record(&Selector::All);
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
        let names = partitions.iter().flat_map(|partitions| partitions.iter());
        let names = names.filter(|(name, node)| node.iter().any(|entry| unwanted(name, entry)));
        names.map(|(name, _)| self.remove_from(&name, &unwanted)).sum()
    }

    /// Moves everything to partitions of another size or kind, while queries go on.
    pub fn resize(&self, bytes: u64, discovery: bool) {
        let new = {
            let mut writer = self.writer.lock();
            let old_bytes = self.capacity.swap(bytes, Relaxed);
            let old_discovery = std::mem::replace(&mut writer.discovery, discovery);
            if (old_bytes, old_discovery) == (bytes, discovery) || self.partitions.load().is_none()
            {
                return;
            }
            writer.successor.insert(Arc::new(Partitions::new(bytes, discovery))).clone()
        };
        for (name, _) in self.by_recency() {
            // The name is read again under the lock, since a write may have changed it meanwhile.
            let _turn = self.writer.lock();
            if let Some(node) = self.node(name.view()) {
                new.set(&name, node);
            }
        }
        let evictions = self.usage().evictions;
        let mut writer = self.writer.lock();
        (writer.past_evictions, writer.successor) = (evictions, None);
        let old = self.partitions.swap(Some(new));
        drop(writer);
        free_on_this_thread(old);
    }

    /// Frees every entry, for a zone that a reload has removed.
    pub fn discard(&self) {
        self.writer.lock().discarded = true;
        free_on_this_thread(self.partitions.swap(None));
    }

    pub fn capacity(&self) -> u64 {
        self.capacity.load(Relaxed)
    }

    pub fn usage(&self) -> Usage {
        // moka's maintenance can take a while, so it is done before writes are made to wait.
        let usage = || self.partitions.load_full().map(|it| it.usage()).unwrap_or_default();
        usage();
        let writer = self.writer.lock();
        let usage = usage();
        Usage { evictions: writer.past_evictions + usage.evictions, ..usage }
    }

    /// Grows with every write.
    pub fn changes(&self) -> u64 {
        self.writer.lock().changes
    }

    fn node(&self, name: NameRef<'_>) -> Option<Node> {
        self.partitions.load().as_ref()?.get(name)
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

    /// Every write goes through here. `edit` returns `None` to leave the name as it is.
    fn rewrite(
        &self,
        writer: &mut Writer,
        name: &Name,
        edit: impl FnOnce(&[Entry]) -> Option<Vec<Entry>>,
    ) {
        let old = self.node(name.view());
        let old = old.as_deref().unwrap_or_default();
        let Some(entries) = edit(old).filter(|_| !writer.discarded) else { return };
        let node = Node::new(entries);
        if let Some(successor) = &writer.successor {
            successor.set(name, node.clone());
        }
        if let Some(partitions) = &*self.partitions.load() {
            partitions.replace(name, old, node);
        } else {
            let partitions = Partitions::new(self.capacity(), writer.discovery);
            partitions.replace(name, old, node);
            self.partitions.store(Some(Arc::new(partitions)));
        }
        writer.changes += 1;
    }
}

fn is_contradicted(entry: &Entry) -> bool {
    entry.marks.contradicted_by != KindSet::EMPTY
}

/// Freeing a large cache takes seconds, and falls to whoever drops the last reference. A worker has
/// one only for the length of a lookup, so a short wait keeps that work away from it.
fn free_on_this_thread(partitions: Option<Arc<Partitions>>) {
    let is_shared = || partitions.as_ref().is_some_and(|it| Arc::strong_count(it) > 1);
    for _ in (0..100).take_while(|_| is_shared()) {
        std::thread::sleep(Duration::from_millis(1));
    }
}
