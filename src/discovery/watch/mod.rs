//! Keeping a zone's entries as current as its registry, whichever registry that is.
//!
//! `registry` is the interface that a registry implements. `table` chooses the services to watch,
//! with the help of `denied`. `state` keeps what one watch has heard and grants leases, and
//! `reconcile` refreshes the entries that are behind it. `evidence` tells the write side what the
//! watches know.

mod denied;
mod evidence;
mod reconcile;
pub mod registry;
mod state;
mod table;

pub use evidence::Evidence;
pub use state::WatchCount;
pub use table::Watches;
