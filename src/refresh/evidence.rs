//! What a zone's watch can tell the write side.
//!
//! DNS alone cannot tell a removed service from a wiped registry, or a current replica from one that
//! is cut off. A watch often can. `discovery` sits above this module, so it implements this trait.

use futures_util::future::BoxFuture;

use crate::cache::Entry;
use crate::wire::Name;

pub trait WatchEvidence: Send + Sync {
    /// Whether a working watch says the same as `entry`. `None` if no working watch covers `name`,
    /// or if the watch says nothing about records of that type.
    fn agrees(&self, name: &Name, entry: &Entry) -> Option<bool>;

    /// Whether the watch of `name` last heard that the registry has no leader.
    fn has_no_leader(&self, name: &Name) -> bool;

    /// Asks the registry about `name`, which DNS has just denied. This takes one round trip at most,
    /// and none if the name is not watched or its watch has already seen the removal. After 400 ms
    /// without a reply the result is `Unknown`. The caller may drop the future.
    fn check_denial(&self, name: &Name) -> BoxFuture<'static, DenialEvidence>;
}

/// What a watch knows about a name that DNS denies.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum DenialEvidence {
    /// The name is not watched, the watch does not work, or it has never listed a member.
    Unknown,
    /// The registry lists members for the name now.
    ListsMembers,
    /// The registry's index has gone back, as it does in a wipe, and the name has had no member since.
    /// This ends when any service that was lost comes back, since the registry is then refilling.
    IndexWentBack,
    /// The watch listed members, and then saw them leave while the index rose.
    SawRemoval,
}
