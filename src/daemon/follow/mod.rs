//! Follows what the configuration refers to and others change: resolv.conf, the hosts files, and
//! the addresses of host names.
//!
//! [`Follower`] keeps the configuration as it was last loaded, together with what has been learned
//! since. Whenever `files` or `lookups` report a change, it gives the resolver the zones that
//! result. That is less than a reload: holdfast.toml is not read, and watches go on.

mod channels;
mod files;
mod follower;
mod last_good;
mod lookups;
mod stub;

pub use files::FileThread;
pub use follower::Follower;
pub use last_good::LastGood;
pub use lookups::Outcome;
pub use stub::Stub;
