//! `localhost` and the names below it, which never leave the host (RFC 6761 6.3).

use std::net::{Ipv4Addr, Ipv6Addr};
use std::sync::LazyLock;

use crate::base::clock::Time;
use crate::cache::{Entry, EntryRef, Kind, LastAsked};
use crate::wire::{Dnssec, Name, NameRef, RecordsBuilder, Role, Type};

const LOCALHOST: &[u8] = b"\x09localhost\0";
pub const TTL: u32 = 3600;

pub fn covers(name: NameRef<'_>) -> bool {
    name.bytes().ends_with(LOCALHOST) && name.suffixes().any(|suffix| suffix.bytes() == LOCALHOST)
}

pub fn answer(qtype: Type) -> EntryRef {
    static A: LazyLock<EntryRef> = LazyLock::new(|| entry(Type::A, &Ipv4Addr::LOCALHOST.octets()));
    static AAAA: LazyLock<EntryRef> =
        LazyLock::new(|| entry(Type::AAAA, &Ipv6Addr::LOCALHOST.octets()));
    static NONE: LazyLock<EntryRef> = LazyLock::new(|| {
        let timers = [1, TTL, TTL, TTL, TTL].map(u32::to_be_bytes);
        entry(Type::SOA, &[LOCALHOST, LOCALHOST, timers.as_flattened()].concat())
    });
    match qtype {
        Type::A | Type::ANY => A.clone(),
        Type::AAAA => AAAA.clone(),
        _ => NONE.clone(),
    }
}

fn entry(rtype: Type, data: &[u8]) -> EntryRef {
    let (kind, role) = match rtype {
        Type::SOA => (Kind::NoData, Role::Authority),
        _ => (Kind::Data, Role::Member),
    };
    let owner: Name = Name::from_wire(LOCALHOST).expect("the constant is a name");
    let mut records = RecordsBuilder::default();
    records.push(role, owner.view(), rtype, data);
    EntryRef::from(Entry {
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
