//! What is cached, how long it may be served, and how it outlives the process.
//!
//! An `entry` is one answer for a name and type, and `freshness` says whether it may be served. A
//! `node` is all the entries of one name, and `merge` says what a new entry does to them. `copy`
//! says the same of an entry from the shared cache, and `renewal` of one that is no news. Each zone
//! has a `store` of nodes, which is bounded by the moka caches in `partitions`. The `state_file` is
//! the stores on disk.

mod copy;
mod entry;
mod flush;
mod freshness;
mod lease;
mod merge;
mod node;
mod partitions;
mod renewal;
pub mod state_file;
mod store;
mod times;
mod uncached;

pub use copy::Copied;
pub use entry::{Entry, Kind, Marks};
pub use flush::{FlushGeneration, Selector};
pub use freshness::Freshness;
pub use lease::Lease;
pub use node::EntryRef;
pub use store::{Put, Store};
pub use times::LastAsked;
