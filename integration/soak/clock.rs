//! The time since the soak began, which its answers are dated by.

use std::sync::LazyLock;
use std::time::{Duration, Instant};

pub fn now() -> Duration {
    static BEGAN: LazyLock<Instant> = LazyLock::new(Instant::now);
    BEGAN.elapsed()
}
