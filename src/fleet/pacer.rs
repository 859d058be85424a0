//! The limit on how often a host sends a batch. It is what bounds the load of a large fleet, however
//! often its answers change and however short their windows are.

use std::time::Duration;

use crate::base::clock::Time;

const INTERVAL: Duration = Duration::from_secs(5);
/// A host that has been quiet may send this many batches with no wait.
const BURST: u32 = 30;

pub struct Pacer {
    /// When the batches so far would have ended, had each of them taken one interval.
    busy_until: Time,
}

impl Default for Pacer {
    fn default() -> Self {
        Self { busy_until: Time::LONG_AGO }
    }
}

impl Pacer {
    /// When the next batch may go.
    pub fn next(&self) -> Time {
        self.busy_until - INTERVAL * (BURST - 1)
    }

    /// Takes the next turn, and returns its time. Urgent work may go early, which is not held
    /// against later batches for more than a few intervals.
    pub fn reserve(&mut self, now: Time) -> Time {
        let turn = self.next().max(now);
        self.busy_until = (self.busy_until.max(now) + INTERVAL).min(now + INTERVAL * (BURST + 2));
        turn
    }
}
