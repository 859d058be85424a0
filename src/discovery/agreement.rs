//! Whether an entry from DNS says what the watch says.

use std::collections::BTreeSet;

use super::consul::{Host, Instance};
use crate::cache::{Entry, Kind};
use crate::wire::{Member, Type};

/// `None` if the members do not decide the answer, as with TXT records, which hold node metadata.
pub fn agrees(entry: &Entry, instances: &BTreeSet<Instance>, tag: Option<&str>) -> Option<bool> {
    let tagged =
        instances.iter().filter(|instance| tag.is_none_or(|tag| instance.tags.contains(tag)));
    let hosts = tagged.clone().map(|instance| &instance.host);
    let Some(first) = hosts.clone().next() else {
        return Some(entry.kind == Kind::NxDomain);
    };
    if entry.kind == Kind::NxDomain {
        return Some(false);
    }
    if entry.qtype == Type::SRV {
        let expected =
            tagged.map(|instance| (instance.host.clone(), instance.port, instance.weight));
        return Some(srv_members(entry) == expected.collect());
    }
    // Consul gives one CNAME for members that are host names, or resolves them itself.
    if hosts.clone().any(|host| matches!(host, Host::Name(_))) {
        let target = entry.target().filter(|_| hosts.clone().all(|host| host == first))?;
        return Some(*first == Host::Name(target.to_string()));
    }
    match (entry.kind, entry.qtype) {
        (Kind::Alias, _) => Some(false),
        (_, Type::A | Type::AAAA) => {
            let of_family = |host: &Host| match *host {
                Host::Address(ip) if ip.is_ipv4() == (entry.qtype == Type::A) => Some(ip),
                _ => None,
            };
            let expected: BTreeSet<_> = hosts.filter_map(of_family).collect();
            let addresses = entry.records.members().flat_map(|member| member.addresses());
            Some(expected == addresses.collect())
        }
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
