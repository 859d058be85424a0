//! One cached answer for a name and type. In a reply it is one link of the chain.

use std::num::NonZeroU32;
use std::sync::Arc;

use strum::FromRepr;

use super::lease::Lease;
use super::times::{Lag, LastAsked, Received};
use crate::base::clock::Time;
use crate::wire::{Dnssec, Name, NameBuf, Question, Rcode, Records, Role, Type};

/// `last_asked` changes in place, and so do `received` and `lag` when upstream repeats an answer
/// with TTL 0. Any other change stores a copy. The store knows its name.
#[derive(Debug, Clone)]
pub struct Entry {
    pub kind: Kind,
    /// The type that was asked for, which is the only one that it can be fresh for.
    pub qtype: Type,
    pub dnssec: Dnssec,
    pub records: Records,
    /// Upstream set AD.
    pub authentic: bool,
    /// In seconds, within the zone's limits at the time it was received.
    pub ttl: u32,
    pub received: Received,
    pub lag: Lag,
    /// The index of the upstream that gave it, [`Entry::FORMER_UPSTREAM`] or [`Entry::FLEET`].
    pub source: u8,
    /// Set once a watch of the registry has confirmed it.
    pub lease: Option<Arc<Lease>>,
    pub last_asked: LastAsked,
    pub marks: Marks,
}

/// What has been learned about an entry since it came. A new entry has none of these.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Marks {
    /// It is not fresh, whatever its TTL. It came from upstreams that the zone no longer has.
    pub fallback_only: bool,
    /// Later replies of these kinds, for other types of the name, cannot be true together with it.
    /// It is not fresh until it has been asked for again.
    pub contradicted_by: KindSet,
    /// It was contradicted by these kinds and asked for again, and upstream repeated it.
    pub tolerates: KindSet,
    /// How many milliseconds after it came upstream first denied it, if `serve-stale-over-negative`
    /// has kept it since.
    pub denied_after: Option<NonZeroU32>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct KindSet(u8);

impl KindSet {
    pub const EMPTY: Self = Self(0);

    pub fn contains(self, kind: Kind) -> bool {
        self.0 & 1 << kind as u8 != 0
    }

    pub fn insert(&mut self, kind: Kind) {
        self.0 |= 1 << kind as u8;
    }

    pub fn union(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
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
    /// The `source` of an entry whose upstream the zone no longer has.
    pub const FORMER_UPSTREAM: u8 = u8::MAX;
    /// The `source` of an entry from the shared cache.
    pub const FLEET: u8 = u8::MAX - 1;

    /// Where an alias points.
    pub fn target(&self) -> Option<NameBuf> {
        (self.kind == Kind::Alias).then(|| NameBuf::from_wire(self.records.first()))?
    }

    /// Whether its records are the members of a service.
    pub fn lists_members(&self) -> bool {
        self.kind == Kind::Data && matches!(self.qtype, Type::A | Type::AAAA | Type::SRV)
    }

    /// Whether two answers to one type say the same, apart from order, TTLs and signatures.
    pub fn has_same_answer(&self, other: &Self) -> bool {
        fn sorted(entry: &Entry) -> Vec<(Type, &[u8])> {
            let answers = entry.records.iter().filter(|record| {
                record.role == Role::Member
                    || record.role != Role::Authority && !record.rtype.stands_beside_alias()
            });
            let mut answers: Vec<_> = answers.map(|record| (record.rtype, record.data)).collect();
            answers.sort_unstable();
            answers
        }
        self.kind == other.kind && (self.records == other.records || sorted(self) == sorted(other))
    }

    /// The question that refreshes this entry of `name`.
    pub fn question(&self, name: &Name) -> Question {
        Question { name: name.clone(), qtype: self.qtype, dnssec: self.dnssec }
    }

    /// When it was last known to be right, for comparing it with another host's. A reply can be slow,
    /// so unlike its TTL this counts from the query.
    pub fn known_right_at(&self) -> Time {
        self.requested().max(self.lease.as_ref().map_or(Time::LONG_AGO, |lease| lease.proof()))
    }

    /// Gives it its upstream's index in a new list, where `index_now` finds one.
    pub fn move_source(&mut self, index_now: impl FnOnce(usize) -> Option<u8>) {
        if self.source != Self::FLEET {
            self.source = index_now(self.source.into()).unwrap_or(Self::FORMER_UPSTREAM);
        }
    }

    /// When upstream was asked. Replies can cross, so this is what orders two entries.
    pub fn requested(&self) -> Time {
        self.received.get() - self.lag.get()
    }
}
