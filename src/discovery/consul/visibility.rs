//! Whether the watch's token may read anything.
//!
//! To a token that may not, Consul gives an empty list with status 200, just as for a service with
//! no members. The service `consul` always has members, so reading it tells the two apart.

use std::collections::BTreeMap;
use std::time::Duration;

use parking_lot::Mutex;

use crate::base::clock::Time;

/// The name under which Consul registers its own servers.
pub const ALWAYS_REGISTERED: &str = "consul";
/// How long one read of it speaks for all the zone's watches.
const LIFETIME: Duration = Duration::from_secs(10);

/// For each datacenter that has replied: when it was last asked, and whether it showed members.
#[derive(Default)]
pub struct Visibility(Mutex<BTreeMap<Option<String>, (Time, bool)>>);

impl Visibility {
    /// The last result, or `None` if the caller is to read again. Only one caller in each
    /// [`LIFETIME`] is told to, once there is a result.
    pub fn known(&self, datacenter: &Option<String>, now: Time) -> Option<bool> {
        let mut results = self.0.lock();
        let (asked, visible) = results.get_mut(datacenter)?;
        if now < *asked + LIFETIME {
            return Some(*visible);
        }
        *asked = now;
        None
    }

    pub fn record(&self, datacenter: Option<String>, visible: bool, now: Time) {
        self.0.lock().insert(datacenter, (now, visible));
    }
}
