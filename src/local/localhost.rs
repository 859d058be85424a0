//! `localhost` and the names below it, which never leave the host (RFC 6761 6.3).

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::LazyLock;

use super::answer::{self, Answer, Source};
use crate::cache::{EntryRef, Kind};
use crate::wire::{Name, NameRef, RecordsBuilder, Type};

const LOCALHOST: &[u8] = b"\x09localhost\0";
const TTL: u32 = 3600;

#[inline]
pub fn covers(name: NameRef<'_>) -> bool {
    name.bytes().ends_with(LOCALHOST) && name.suffixes().any(|suffix| suffix.bytes() == LOCALHOST)
}

pub fn answer(qtype: Type) -> Answer<'static> {
    static A: LazyLock<EntryRef> = LazyLock::new(|| address(Ipv4Addr::LOCALHOST.into()));
    static AAAA: LazyLock<EntryRef> = LazyLock::new(|| address(Ipv6Addr::LOCALHOST.into()));
    static NONE: LazyLock<EntryRef> =
        LazyLock::new(|| answer::negative_with_supplied_soa(Kind::NoData, name().view(), TTL));
    let entry = match qtype {
        Type::A | Type::ANY => A.clone(),
        Type::AAAA => AAAA.clone(),
        _ => NONE.clone(),
    };
    Answer { entry, source: Source::Localhost }
}

fn address(address: IpAddr) -> EntryRef {
    let mut records = RecordsBuilder::default();
    answer::push_address(&mut records, name().view(), address);
    answer::entry(Kind::Data, answer::address_type(address), records, TTL)
}

fn name() -> Name {
    Name::from_wire(LOCALHOST).expect("the constant is a name")
}
