//! A local answer: an entry like those in the cache, and where it is written.

use std::fmt;
use std::net::IpAddr;
use std::path::Path;

use crate::base::clock::Time;
use crate::cache::{Entry, EntryRef, Kind, LastAsked};
use crate::config::error::Location;
use crate::wire::{Dnssec, Name, NameRef, RecordsBuilder, Role, Type};

/// The TTL of a record that gives none, and of a negative answer where no SOA is given.
pub const DEFAULT_TTL: u32 = 60;

/// One link of a chain. It is always fresh, and is served with the entry's whole TTL.
pub struct Answer<'a> {
    pub entry: EntryRef,
    pub source: Source<'a>,
}

/// An [`Answer`] that outlives the data that it came from, for `explain` and `dump`.
pub struct LocalEntry {
    pub entry: EntryRef,
    /// The local zone that it is in, if any.
    pub zone: Option<Name>,
    pub source: String,
}

impl From<Answer<'_>> for LocalEntry {
    fn from(Answer { entry, source }: Answer<'_>) -> Self {
        let zone = if let Source::Zone(zone, _) = source { Some(zone.owned()) } else { None };
        Self { entry, zone, source: source.to_string() }
    }
}

/// Where a local answer comes from.
#[derive(Debug, Clone, Copy)]
pub enum Source<'a> {
    Localhost,
    HostsFile {
        path: &'a Path,
        line: u32,
    },
    /// A line of `local-records`.
    Override(&'a Location),
    /// One of `local-domains`.
    Domain(NameRef<'a>),
    /// `deny-single-labels`.
    SingleLabel,
    /// A local zone. A negative answer has no location.
    Zone(NameRef<'a>, Option<&'a Location>),
}

impl fmt::Display for Source<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Localhost => f.write_str("the built-in localhost"),
            Self::HostsFile { path, line } => write!(f, "hosts-file {}:{line}", path.display()),
            Self::Override(location) => write!(f, "local-records at {location}"),
            Self::Domain(domain) => write!(f, "local-domains {domain}"),
            Self::SingleLabel => f.write_str("deny-single-labels"),
            Self::Zone(zone, Some(location)) => write!(f, "local zone {zone} at {location}"),
            Self::Zone(zone, None) => write!(f, "local zone {zone}"),
        }
    }
}

pub fn entry(kind: Kind, qtype: Type, records: RecordsBuilder, ttl: u32) -> EntryRef {
    EntryRef::from(Entry {
        kind,
        qtype,
        dnssec: Dnssec::default(),
        records: records.finish(),
        authentic: false,
        ttl,
        received: Time::LONG_AGO.into(),
        lag: Default::default(),
        source: 0,
        lease: None,
        last_asked: LastAsked::default(),
        marks: Default::default(),
    })
}

/// A negative answer with the SOA `soa` of the zone `apex`.
pub fn negative(kind: Kind, apex: NameRef<'_>, soa: &[u8], ttl: u32) -> EntryRef {
    let mut records = RecordsBuilder::default();
    records.push(Role::Authority, apex, Type::SOA, soa);
    entry(kind, Type::SOA, records, ttl)
}

/// A negative answer where no SOA is given. Clients need one to cache it (RFC 2308 5).
pub fn negative_with_supplied_soa(kind: Kind, apex: NameRef<'_>, ttl: u32) -> EntryRef {
    negative(kind, apex, &supplied_soa(ttl), ttl)
}

/// The data of an SOA that names `localhost`, and has `ttl` for each of its timers.
fn supplied_soa(ttl: u32) -> Vec<u8> {
    const LOCALHOST: &[u8] = b"\x09localhost\0";
    let numbers = [1, ttl, ttl, ttl, ttl].map(u32::to_be_bytes);
    [LOCALHOST, LOCALHOST, numbers.as_flattened()].concat()
}

pub fn address_type(address: IpAddr) -> Type {
    if address.is_ipv4() { Type::A } else { Type::AAAA }
}

pub fn push_address(records: &mut RecordsBuilder, owner: NameRef<'_>, address: IpAddr) {
    match address {
        IpAddr::V4(ip) => records.push(Role::Member, owner, Type::A, &ip.octets()),
        IpAddr::V6(ip) => records.push(Role::Member, owner, Type::AAAA, &ip.octets()),
    }
}
