//! Whether an entry from DNS says what the watch says.

use std::collections::BTreeSet;

use super::consul::{Host, Instance};
use crate::cache::{Entry, Kind};
use crate::wire::{Member, Type};

/// `None` if the members do not decide the answer, as with TXT records, which hold node metadata.
pub fn agrees(entry: &Entry, instances: &BTreeSet<Instance>, tag: Option<&str>) -> Option<bool> {
    let tagged =
        instances.iter().filter(|instance| tag.is_none_or(|tag| instance.tags.contains(tag)));
    let hosts: BTreeSet<&Host> = tagged.clone().map(|instance| &instance.host).collect();
    if hosts.is_empty() || entry.kind == Kind::NxDomain {
        return Some(hosts.is_empty() && entry.kind == Kind::NxDomain);
    }
    if entry.qtype == Type::SRV {
        let expected =
            tagged.map(|instance| (instance.host.clone(), instance.port, instance.weight));
        return Some(srv_members(entry) == expected.collect());
    }
    // Consul gives one CNAME for members that are host names, or resolves them itself.
    if hosts.iter().any(|host| matches!(host, Host::Name(_))) {
        let target = entry.target().filter(|_| hosts.len() == 1)?;
        return Some(hosts.contains(&Host::Name(target.to_string())));
    }
    let of_family = |host: &&Host| match (host, entry.qtype) {
        (Host::Address(address), Type::A) => address.is_ipv4(),
        (Host::Address(address), Type::AAAA) => address.is_ipv6(),
        _ => false,
    };
    let expected: BTreeSet<Host> = hosts.into_iter().filter(of_family).cloned().collect();
    let addresses = entry.records.members().flat_map(|member| member.addresses());
    match (entry.kind, entry.qtype) {
        (Kind::Alias, _) => Some(false),
        (_, Type::A | Type::AAAA) => Some(expected == addresses.map(Host::Address).collect()),
        (Kind::Data, _) | (_, Type::TXT | Type::ANY) => None,
        _ => Some(true),
    }
}

fn srv_members(entry: &Entry) -> BTreeSet<(Host, u16, u16)> {
    let member = |member: Member<'_>| {
        let srv = member.srv()?;
        let host = member
            .addresses()
            .next()
            .map_or_else(|| Host::Name(srv.target.to_string()), Host::Address);
        Some((host, srv.port, srv.weight))
    };
    entry.records.members().filter_map(member).collect()
}
