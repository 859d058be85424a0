//! The bounded maps behind a store.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, AtomicU64, Ordering::Relaxed};

use moka::notification::RemovalCause;
use moka::policy::EvictionPolicy;

use super::Entry;
use super::node::Node;
use crate::wire::{Name, NameRef};

/// What a name costs beside its entries: moka's bookkeeping, its table at its emptiest, and the
/// allocator's rounding. The benchmark's flood checks it against resident memory.
const NAME_OVERHEAD: usize = 340;

type Shelf = moka::sync::Cache<Name, Node, foldhash::quality::RandomState>;

pub struct Shelves {
    main: Shelf,
    /// In a discovery zone, the names with only negative answers. Search lists make these by the
    /// thousand, and here they cannot evict a service.
    absent: Option<Shelf>,
    pub bytes: u64,
    pub discovery: bool,
    /// Signed, since a removal can be counted before its insertion is.
    entries: Arc<AtomicI64>,
}

impl Shelves {
    pub fn new(bytes: u64, discovery: bool, evictions: &Arc<AtomicU64>) -> Self {
        let entries = Arc::new(AtomicI64::new(0));
        let shelf = |bytes| {
            let (entries, evictions) = (entries.clone(), evictions.clone());
            moka::sync::Cache::builder()
                .max_capacity(bytes)
                .weigher(weigh)
                // The default, TinyLFU, turns a new name away from a cache of popular ones.
                .eviction_policy(EvictionPolicy::lru())
                .eviction_listener(move |_, node: Node, cause| {
                    entries.fetch_sub(node.len() as i64, Relaxed);
                    if cause == RemovalCause::Size {
                        evictions.fetch_add(node.len() as u64, Relaxed);
                    }
                })
                .build_with_hasher(Default::default())
        };
        let absent_bytes = if discovery { bytes / 4 } else { 0 };
        Self {
            main: shelf(bytes - absent_bytes),
            absent: discovery.then(|| shelf(absent_bytes)),
            bytes,
            discovery,
            entries,
        }
    }

    pub fn get(&self, name: NameRef<'_>) -> Option<Node> {
        let name = name.bytes();
        self.main.get(name).or_else(|| self.absent.as_ref()?.get(name))
    }

    /// An empty `node` removes the name.
    pub fn set(&self, name: &Name, node: Node) {
        let (home, other) = match &self.absent {
            Some(absent) if node.iter().all(|entry| entry.kind.is_negative()) => {
                (absent, Some(&self.main))
            }
            absent => (&self.main, absent.as_ref()),
        };
        if node.is_empty() {
            home.invalidate(name);
        } else {
            self.entries.fetch_add(node.len() as i64, Relaxed);
            home.insert(name.clone(), node);
        }
        if let Some(other) = other.filter(|other| other.contains_key(name)) {
            other.invalidate(name);
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = (Arc<Name>, Node)> {
        self.each().flat_map(Shelf::iter)
    }

    /// The entries held, and their bytes.
    pub fn usage(&self) -> (u64, u64) {
        self.each().for_each(Shelf::run_pending_tasks);
        let entries = self.entries.load(Relaxed).max(0).unsigned_abs();
        (entries, self.each().map(Shelf::weighted_size).sum())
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
