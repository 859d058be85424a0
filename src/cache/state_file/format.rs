//! What the reader and the writer of the state file share.

use std::time::{Duration, SystemTime};

use crate::base::clock::{Time, micros};
use crate::cache::store::Store;
use crate::config;

pub const MAGIC: &[u8; 8] = b"holdfast";
pub const VERSION: u32 = 1;

/// What starts each item of the body.
pub mod tag {
    pub const END: u8 = 0;
    pub const ZONE: u8 = 1;
    pub const NAME: u8 = 2;
}

/// Bits of an entry's flags.
pub mod flag {
    pub const DNSSEC_OK: u8 = 1;
    pub const CHECKING_DISABLED: u8 = 2;
    pub const AUTHENTIC: u8 = 4;
}

/// A zone to save or to fill.
pub struct Zone<'a> {
    pub config: &'a config::Zone,
    pub store: &'a Store,
}

/// One moment on both of the host's clocks.
#[derive(Debug, Clone, Copy)]
pub struct Stamp {
    /// Microseconds since 1970.
    pub wall: i64,
    pub uptime: Time,
    /// Tells one boot from another. Zero if unknown.
    pub boot: u128,
}

impl Stamp {
    pub fn of_host(uptime: Time) -> Self {
        let boot = std::fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default();
        Self {
            wall: SystemTime::UNIX_EPOCH.elapsed().map_or(0, micros),
            uptime,
            boot: u128::from_str_radix(&boot.trim().replace('-', ""), 16).unwrap_or(0),
        }
    }

    /// The most time that either clock shows to have passed, so that one set back hides none of it.
    pub(super) fn since(self, saved: Self) -> Duration {
        let same_boot = self.boot == saved.boot || self.boot == 0 || saved.boot == 0;
        let by_uptime = self.uptime.since(if same_boot { saved.uptime } else { Time(0) });
        by_uptime.max(Time(self.wall).since(Time(saved.wall)))
    }
}
