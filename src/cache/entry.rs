//! One link of an answer, as upstream gave it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use strum::FromRepr;

use super::lease::Lease;
use crate::base::clock::Time;
use crate::wire::{Dnssec, Name, NameBuf, Question, Rcode, Records, Type};

/// Never changed once stored, but for [`Entry::last_asked`]. The store knows its name.
#[derive(Debug, Clone)]
pub struct Entry {
    pub kind: Kind,
    /// The type that was asked for. An alias or NXDOMAIN answers other types too.
    pub qtype: Type,
    pub dnssec: Dnssec,
    pub records: Records,
    /// Upstream set AD.
    pub authentic: bool,
    /// In seconds, within the zone's limits at the time it was received.
    pub ttl: u32,
    pub received: Time,
    /// How many milliseconds before `received` upstream was asked.
    pub lag: u16,
    /// The index of the upstream that gave it.
    pub source: u8,
    /// Set once a watch of the registry has confirmed it.
    pub lease: Option<Arc<Lease>>,
    pub last_asked: LastAsked,
}

/// The numbers are part of the state file format.
#[derive(Debug, Clone, Copy, PartialEq, FromRepr)]
#[repr(u8)]
pub enum Kind {
    Data = 0,
    /// A CNAME, with the DNAME behind it if there is one.
    Alias = 1,
    NoData = 2,
    NxDomain = 3,
}

impl Kind {
    pub fn is_negative(self) -> bool {
        matches!(self, Self::NoData | Self::NxDomain)
    }

    pub fn rcode(self) -> Rcode {
        match self {
            Self::NxDomain => Rcode::NXDOMAIN,
            _ => Rcode::NOERROR,
        }
    }
}

impl Entry {
    /// Where an alias points.
    pub fn target(&self) -> Option<NameBuf> {
        (self.kind == Kind::Alias).then(|| NameBuf::from_wire(self.records.first()))?
    }

    /// Whether its records are the members of a service.
    pub fn lists_members(&self) -> bool {
        self.kind == Kind::Data && matches!(self.qtype, Type::A | Type::AAAA | Type::SRV)
    }

    /// The question that refreshes this entry of `name`.
    pub fn question(&self, name: &Name) -> Question {
        Question { name: name.clone(), qtype: self.qtype, dnssec: self.dnssec }
    }

    /// When upstream was asked. Replies can cross, so this is what orders two entries.
    pub fn requested(&self) -> Time {
        self.received - Duration::from_millis(self.lag.into())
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
