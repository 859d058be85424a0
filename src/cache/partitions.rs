//! The bounded maps behind a store.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use moka::policy::EvictionPolicy;

use super::entry::Entry;
use super::node::Node;
use crate::wire::{Name, NameRef};

/// What a name costs beside its entries: moka's bookkeeping, its table at its emptiest, and the
/// allocator's rounding. The benchmark's flood checks it against resident memory.
const NAME_OVERHEAD: usize = 284;

type Partition = moka::sync::Cache<Name, Node, foldhash::quality::RandomState>;

pub struct Partitions {
    main: Partition,
    /// In a discovery zone, the names with only negative answers. Search lists make these by the
    /// thousand, and here they cannot evict a service.
    negative: Option<Partition>,
    /// Names inserted, less those removed. If moka has fewer than this, it has evicted the rest.
    admitted: AtomicU64,
}

/// What a store holds.
#[derive(Debug, Clone, Copy, Default)]
pub struct Usage {
    pub names: u64,
    pub bytes: u64,
    /// Names, since start.
    pub evictions: u64,
}

impl Partitions {
    pub fn new(bytes: u64, discovery: bool) -> Self {
        // No eviction listener: with one, moka takes a lock of each key it writes, at twice the cost.
        let partition = |bytes| {
            moka::sync::Cache::builder()
                .max_capacity(bytes)
                .weigher(weigh)
                // The default, TinyLFU, turns a new name away from a cache of popular ones.
                .eviction_policy(EvictionPolicy::lru())
                .build_with_hasher(Default::default())
        };
        let negative_bytes = if discovery { bytes / 4 } else { 0 };
        Self {
            main: partition(bytes - negative_bytes),
            negative: discovery.then(|| partition(negative_bytes)),
            admitted: AtomicU64::new(0),
        }
    }

    pub fn get(&self, name: NameRef<'_>) -> Option<Node> {
        let name = name.bytes();
        self.main.get(name).or_else(|| self.negative.as_ref()?.get(name))
    }

    /// Puts `node` in the place of `old`, which is what `name` holds now. Either may be empty.
    pub fn replace(&self, name: &Name, old: &[Entry], node: Node) {
        let (from, to) = (self.partition_for(old), self.partition_for(&node));
        match (from, to) {
            (None, Some(_)) => _ = self.admitted.fetch_add(1, Relaxed),
            (Some(_), None) => _ = self.admitted.fetch_sub(1, Relaxed),
            _ => {}
        }
        if let Some(to) = to {
            to.insert(name.clone(), node);
        }
        if let Some(from) = from.filter(|&from| to.is_none_or(|to| !std::ptr::eq(from, to))) {
            from.invalidate(name);
        }
    }

    pub fn set(&self, name: &Name, node: Node) {
        self.replace(name, self.get(name.view()).as_deref().unwrap_or_default(), node);
    }

    pub fn iter(&self) -> impl Iterator<Item = (Arc<Name>, Node)> {
        self.each().flat_map(Partition::iter)
    }

    /// Exact if nothing is written meanwhile.
    pub fn usage(&self) -> Usage {
        self.each().for_each(Partition::run_pending_tasks);
        let names = self.each().map(Partition::entry_count).sum();
        Usage {
            names,
            bytes: self.each().map(Partition::weighted_size).sum(),
            evictions: self.admitted.load(Relaxed).saturating_sub(names),
        }
    }

    fn partition_for(&self, entries: &[Entry]) -> Option<&Partition> {
        let negative =
            self.negative.as_ref().filter(|_| entries.iter().all(|entry| entry.kind.is_negative()));
        (!entries.is_empty()).then(|| negative.unwrap_or(&self.main))
    }

    fn each(&self) -> impl Iterator<Item = &Partition> {
        std::iter::once(&self.main).chain(&self.negative)
    }
}

fn weigh(name: &Name, node: &Node) -> u32 {
    // Size classes are up to an eighth apart.
    let entry = |entry: &Entry| size_of::<Entry>() + entry.records.bytes().len() * 9 / 8;
    let bytes = NAME_OVERHEAD + name.bytes().len() + node.iter().map(entry).sum::<usize>();
    bytes.try_into().unwrap_or(u32::MAX)
}
