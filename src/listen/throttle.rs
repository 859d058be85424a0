//! Limits a warning that clients can cause with every packet.
//!
//! The log has a rate limit of its own, but that takes a lock which all threads share. This one
//! costs a flood a single atomic read for each packet.

use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::Duration;

use crate::base::clock::Time;

const INTERVAL: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Throttle {
    next: AtomicI64,
}

impl Throttle {
    /// True at most once in each [`INTERVAL`].
    pub fn allows(&self, now: Time) -> bool {
        let next = self.next.load(Relaxed);
        now.0 >= next
            && self.next.compare_exchange(next, (now + INTERVAL).0, Relaxed, Relaxed).is_ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_allows_one_warning_in_each_interval() {
        let throttle = Throttle::default();
        let allowed = [1, 1, 10, 11, 12, 60]
            .map(|seconds| throttle.allows(Time(0) + Duration::from_secs(seconds)));
        assert_eq!(allowed, [true, false, false, true, false, true]);
    }
}
