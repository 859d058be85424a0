//! What the reader and the writer of the state file share.

use std::time::{Duration, SystemTime};

use crate::base::clock::{Time, micros};
use crate::cache::store::Store;
use crate::config;
use crate::wire::Name;

pub const MAGIC: &[u8; 8] = b"holdfast";
pub const VERSION: u32 = 2;

/// What starts each item of the body.
pub mod tag {
    pub const END: u8 = 0;
    pub const ZONE: u8 = 1;
    pub const NAME: u8 = 2;
    pub const GUARD: u8 = 3;
}

/// Bits of an entry's flags.
pub mod flag {
    pub const DNSSEC_OK: u8 = 1;
    pub const CHECKING_DISABLED: u8 = 2;
    pub const AUTHENTIC: u8 = 4;
    pub const FALLBACK_ONLY: u8 = 8;
}

/// A zone to save or to fill.
pub struct Zone<'a> {
    pub config: &'a config::Zone,
    pub store: &'a Store,
    /// What is to be saved of its wipe guard, or what was loaded.
    pub guards: Vec<SavedGuard>,
}

/// What the wipe guard knows of one part of a zone, such as a Consul datacenter.
#[derive(Debug, Clone, PartialEq)]
pub struct SavedGuard {
    pub domain: Name,
    /// The sentinel that has resolved, if one has.
    pub sentinel: Option<Name>,
    /// The number of the reason that denials are doubted for, or 0 if they are not.
    pub reason: u8,
    pub since: Time,
    pub last_evidence: Time,
}

/// Stands for `Time::LONG_AGO` or for "not at all" where an age is written.
pub const NO_AGE: u64 = u64::MAX;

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
