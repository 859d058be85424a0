//! The bounded maps behind a store.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use moka::policy::EvictionPolicy;

use super::Entry;
use super::node::Node;
use crate::wire::{Name, NameRef};

/// What a name costs beside its entries: moka's bookkeeping, its table at its emptiest, and the
/// allocator's rounding. The benchmark's flood checks it against resident memory.
const NAME_OVERHEAD: usize = 300;

type Shelf = moka::sync::Cache<Name, Node, foldhash::quality::RandomState>;

pub struct Shelves {
    main: Shelf,
    /// In a discovery zone, the names with only negative answers. Search lists make these by the
    /// thousand, and here they cannot evict a service.
    absent: Option<Shelf>,
    pub bytes: u64,
    pub discovery: bool,
    /// Names put in, less those taken out. What moka holds fewer than this, it has evicted.
    admitted: AtomicU64,
}

/// What a store holds.
#[derive(Debug, Clone, Copy)]
pub struct Usage {
    pub names: u64,
    pub bytes: u64,
    /// Names, since start.
    pub evictions: u64,
}

impl Shelves {
    pub fn new(bytes: u64, discovery: bool) -> Self {
        // No eviction listener: with one, moka takes a lock of each key it writes, at twice the cost.
        let shelf = |bytes| {
            moka::sync::Cache::builder()
                .max_capacity(bytes)
                .weigher(weigh)
                // The default, TinyLFU, turns a new name away from a cache of popular ones.
                .eviction_policy(EvictionPolicy::lru())
                .build_with_hasher(Default::default())
        };
        let absent_bytes = if discovery { bytes / 4 } else { 0 };
        Self {
            main: shelf(bytes - absent_bytes),
            absent: discovery.then(|| shelf(absent_bytes)),
            bytes,
            discovery,
            admitted: AtomicU64::new(0),
        }
    }

    pub fn get(&self, name: NameRef<'_>) -> Option<Node> {
        let name = name.bytes();
        self.main.get(name).or_else(|| self.absent.as_ref()?.get(name))
    }

    /// Puts `node` in the place of `old`, which is what `name` holds now. Either may be empty.
    pub fn replace(&self, name: &Name, old: &[Entry], node: Node) {
        let (from, to) = (self.shelf_for(old), self.shelf_for(&node));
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
        self.each().flat_map(Shelf::iter)
    }

    /// Does the bookkeeping that moka would otherwise do within every 64th read.
    pub fn tidy(&self) {
        self.each().for_each(Shelf::run_pending_tasks);
    }

    /// Exact if nothing is written meanwhile.
    pub fn usage(&self) -> Usage {
        self.tidy();
        let names = self.each().map(Shelf::entry_count).sum();
        Usage {
            names,
            bytes: self.each().map(Shelf::weighted_size).sum(),
            evictions: self.admitted.load(Relaxed).saturating_sub(names),
        }
    }

    fn shelf_for(&self, entries: &[Entry]) -> Option<&Shelf> {
        let absent =
            self.absent.as_ref().filter(|_| entries.iter().all(|entry| entry.kind.is_negative()));
        (!entries.is_empty()).then(|| absent.unwrap_or(&self.main))
    }

    fn each(&self) -> impl Iterator<Item = &Shelf> {
        std::iter::once(&self.main).chain(&self.absent)
    }
}

fn weigh(name: &Name, node: &Node) -> u32 {
    // Size classes are up to an eighth apart.
    let entry = |entry: &Entry| size_of::<Entry>() + entry.records.bytes().len() * 9 / 8;
    let bytes = NAME_OVERHEAD + name.bytes().len() + node.iter().map(entry).sum::<usize>();
    bytes.try_into().unwrap_or(u32::MAX)
}
