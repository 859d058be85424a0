//! `localhost` and the names below it, which never leave the host (RFC 6761 6.3).

use std::net::{Ipv4Addr, Ipv6Addr};
use std::sync::LazyLock;

use crate::cache::{Entry, Held, Kind, LastAsked};
use crate::clock::Time;
use crate::wire::{Dnssec, Name, NameRef, Place, RecordsBuilder, Type};

const LOCALHOST: &[u8] = b"\x09localhost\0";
pub const TTL: u32 = 3600;

pub fn is_local(name: NameRef<'_>) -> bool {
    name.bytes().ends_with(LOCALHOST) && name.suffixes().any(|suffix| suffix.bytes() == LOCALHOST)
}

pub fn answer(qtype: Type) -> Held {
    static A: LazyLock<Held> = LazyLock::new(|| entry(Type::A, &Ipv4Addr::LOCALHOST.octets()));
    static AAAA: LazyLock<Held> =
        LazyLock::new(|| entry(Type::AAAA, &Ipv6Addr::LOCALHOST.octets()));
    static NONE: LazyLock<Held> = LazyLock::new(|| {
        let timers = [1, TTL, TTL, TTL, TTL].map(u32::to_be_bytes);
        entry(Type::SOA, &[LOCALHOST, LOCALHOST, timers.as_flattened()].concat())
    });
    match qtype {
        Type::A | Type::ANY => A.clone(),
        Type::AAAA => AAAA.clone(),
        _ => NONE.clone(),
    }
}

fn entry(rtype: Type, data: &[u8]) -> Held {
    let (kind, place) = match rtype {
        Type::SOA => (Kind::NoData, Place::Authority),
        _ => (Kind::Data, Place::Member),
    };
    let owner: Name = Name::from_wire(LOCALHOST).expect("the constant is a name");
    let mut records = RecordsBuilder::default();
    records.push(place, owner.view(), rtype, data);
    Held::from(Entry {
        kind,
        qtype: rtype,
        dnssec: Dnssec::default(),
        records: records.finish(),
        authentic: false,
        ttl: TTL,
        received: Time::LONG_AGO,
        lag: 0,
        source: 0,
        lease: None,
        last_asked: LastAsked::default(),
    })
}
