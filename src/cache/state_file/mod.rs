//! The cache as a file. `docs/state-file.md` gives the format.

mod format;
mod read;
#[cfg(test)]
mod tests;
mod write;

pub use format::{SavedGuard, Stamp, Zone};
pub use read::{Error, Loaded, read};
pub use write::write;
