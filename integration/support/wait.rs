//! Waiting for a condition, so that no test depends on the machine's speed.

use std::thread::sleep;
use std::time::{Duration, Instant};

/// Only a test that fails waits this long.
pub const PATIENCE: Duration = Duration::from_secs(30);
const LONGEST_PAUSE: Duration = Duration::from_millis(200);

#[track_caller]
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    wait_for(what, || holds().then_some(()));
}

#[track_caller]
pub fn wait_for<T>(what: &str, mut attempt: impl FnMut() -> Option<T>) -> T {
    let began = Instant::now();
    loop {
        if let Some(found) = attempt() {
            return found;
        }
        assert!(began.elapsed() < PATIENCE, "gave up waiting: {what}");
        sleep((began.elapsed() / 4).clamp(Duration::from_millis(5), LONGEST_PAUSE));
    }
}
