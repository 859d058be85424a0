//! Keeping a zone's entries as current as its registry, whichever registry that is.
//!
//! `registry` is the interface that a registry implements. `table` chooses the services to watch,
//! `state` keeps what one watch has heard and grants leases, and `reconcile` refreshes the entries
//! that are behind it.

mod reconcile;
pub mod registry;
mod state;
mod table;

pub use state::WatchCount;
pub use table::Watches;
