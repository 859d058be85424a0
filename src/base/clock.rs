//! The time that TTLs and stale windows are measured in. It is `CLOCK_BOOTTIME`, which setting the
//! date does not move, and which goes on while the host is suspended.

use std::ops::{Add, Sub};
use std::time::Duration;

use nix::time::{ClockId, clock_gettime};

/// A moment, in microseconds since boot. What a state file restores can be older than boot.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Time(pub i64);

impl Time {
    pub const LONG_AGO: Self = Self(i64::MIN);
    pub const NEVER: Self = Self(i64::MAX);

    /// The time from `earlier` to this, or zero if it is not earlier.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_micros(self.0.saturating_sub(earlier.0).max(0).unsigned_abs())
    }
}

impl Add<Duration> for Time {
    type Output = Self;

    fn add(self, span: Duration) -> Self {
        Self(self.0.saturating_add(micros(span)))
    }
}

impl Sub<Duration> for Time {
    type Output = Self;

    fn sub(self, span: Duration) -> Self {
        Self(self.0.saturating_sub(micros(span)))
    }
}

pub fn micros(span: Duration) -> i64 {
    span.as_micros().try_into().unwrap_or(i64::MAX)
}

/// Where `now` comes from.
#[derive(Debug, Clone)]
pub enum Clock {
    Boot,
    /// Tokio's paused clock, plus the microseconds a test has spent suspended.
    #[cfg(test)]
    Virtual {
        origin: tokio::time::Instant,
        suspended: std::sync::Arc<std::sync::atomic::AtomicI64>,
    },
}

impl Clock {
    pub fn now(&self) -> Time {
        match self {
            Self::Boot => {
                let now = clock_gettime(ClockId::CLOCK_BOOTTIME);
                Time(micros(now.expect("Linux has CLOCK_BOOTTIME").into()))
            }
            #[cfg(test)]
            Self::Virtual { origin, suspended } => {
                Time(suspended.load(std::sync::atomic::Ordering::Relaxed)) + origin.elapsed()
            }
        }
    }

    /// Timers stand still while the host is suspended, so the caller must read the clock again.
    pub fn sleep_until(&self, then: Time) -> tokio::time::Sleep {
        tokio::time::sleep(then.since(self.now()))
    }
}

#[cfg(test)]
impl Clock {
    /// A clock for a runtime whose time is paused.
    pub fn paused() -> Self {
        let uptime = micros(Duration::from_secs(1000));
        Self::Virtual {
            origin: tokio::time::Instant::now(),
            suspended: std::sync::Arc::new(uptime.into()),
        }
    }

    /// Lets time pass without firing a timer.
    pub fn suspend(&self, span: Duration) {
        let Self::Virtual { suspended, .. } = self else {
            panic!("only a virtual clock can be suspended");
        };
        suspended.fetch_add(micros(span), std::sync::atomic::Ordering::Relaxed);
    }
}
