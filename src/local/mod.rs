//! The names that holdfast answers itself: `localhost`, hosts files, overrides and local zones.
//!
//! [`LocalData`] is immutable. It is built from files away from the threads that answer queries,
//! and then replaced whole. The chain walk asks it about each name before it asks the cache, and
//! gets the same kind of entry, so local and forwarded links mix freely in one chain.

mod answer;
mod data;
mod file_version;
mod host_names;
mod hosts;
mod hosts_table;
pub mod localhost;
mod record_sets;
#[cfg(test)]
mod tests;
mod zone;
mod zone_file;

pub use answer::LocalEntry;
pub use data::{LocalData, Summary};
pub use file_version::FileVersion;
