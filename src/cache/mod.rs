//! What is held, how long it may be served, and how it outlives the process.

mod entry;
mod freshness;
mod node;
mod shelves;
pub mod state_file;
mod store;
mod unkept;

pub use entry::{Entry, Kind, LastAsked};
pub use freshness::{Freshness, Lease};
pub use node::EntryRef;
pub use store::{FlushGeneration, Selector, Store};
