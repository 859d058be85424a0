//! What is held, how long it may be served, and how it outlives the process.

mod entry;
mod freshness;
mod node;
mod shelves;
pub mod snapshot;
mod store;
mod unkept;

pub use entry::{Entry, Kind, LastAsked};
pub use freshness::{Freshness, Lease};
pub use node::Held;
pub use store::{Selector, Store, Ticket};
