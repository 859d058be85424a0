//! The times of an entry that can change while readers have it.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicI64, AtomicU16, AtomicU32};
use std::time::Duration;

use crate::base::clock::Time;

/// When an entry's reply came.
#[derive(Debug)]
pub struct Received(AtomicI64);

impl Received {
    pub fn get(&self) -> Time {
        Time(self.0.load(Acquire))
    }

    pub(super) fn set(&self, time: Time) {
        self.0.store(time.0, Release);
    }
}

impl From<Time> for Received {
    fn from(time: Time) -> Self {
        Self(time.0.into())
    }
}

impl Clone for Received {
    fn clone(&self) -> Self {
        self.get().into()
    }
}

/// How long before an entry's reply came upstream was asked, in whole milliseconds.
#[derive(Debug, Default)]
pub struct Lag(AtomicU16);

impl Lag {
    pub fn get(&self) -> Duration {
        Duration::from_millis(self.0.load(Relaxed).into())
    }

    pub(super) fn set(&self, lag: Duration) {
        self.0.store(Self::from(lag).0.into_inner(), Relaxed);
    }
}

impl From<Duration> for Lag {
    fn from(lag: Duration) -> Self {
        Self(lag.as_millis().try_into().unwrap_or(u16::MAX).into())
    }
}

impl Clone for Lag {
    fn clone(&self) -> Self {
        Self(self.0.load(Relaxed).into())
    }
}

/// When a client last asked for an entry, coarsely, so that nearly every hit only reads it.
#[derive(Debug, Default)]
pub struct LastAsked(AtomicU32);

/// In microseconds. 32 bits of these last nine years of uptime.
const TICK: i64 = 1 << 16;

impl LastAsked {
    pub fn get(&self) -> Time {
        match self.0.load(Relaxed) {
            0 => Time::LONG_AGO,
            ticks => Time(i64::from(ticks) * TICK),
        }
    }

    pub fn advance(&self, to: Time) {
        let ticks = (to.0 / TICK).clamp(0, u32::MAX.into()) as u32;
        if self.0.load(Relaxed) < ticks {
            self.0.store(ticks, Relaxed);
        }
    }
}

impl Clone for LastAsked {
    fn clone(&self) -> Self {
        Self(self.0.load(Relaxed).into())
    }
}
