//! Whether an entry is what Consul's DNS would give for a set of members.

use std::collections::BTreeSet;

use super::api::{Host, Member};
use super::names;
use crate::cache::{Entry, Kind};
use crate::discovery::watch::registry::Listing;
use crate::wire::{self, Name, Type};

/// The healthy members of one service.
pub struct Members {
    pub zone: Name,
    pub members: BTreeSet<Member>,
}

impl Listing for Members {
    /// The members do not decide every answer. TXT records, for one, carry node metadata.
    fn agrees(&self, name: &Name, entry: &Entry) -> Option<bool> {
        let (_, tag) = names::parse(name, &self.zone)?;
        let has_tag = |member: &&Member| tag.iter().all(|tag| member.tags.contains(tag));
        let tagged = self.members.iter().filter(has_tag);
        let hosts = tagged.clone().map(|member| &member.host);
        let Some(first) = hosts.clone().next() else {
            return Some(entry.kind == Kind::NxDomain);
        };
        if entry.kind == Kind::NxDomain {
            return Some(false);
        }
        if entry.qtype == Type::SRV {
            let expected = tagged.map(|member| (member.host.clone(), member.port, member.weight));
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
}

fn srv_members(entry: &Entry) -> BTreeSet<(Host, u16, u16)> {
    let member = |member: wire::Member<'_>| {
        let srv = member.srv()?;
        let address = member.addresses().next().map(Host::Address);
        Some((address.unwrap_or_else(|| Host::Name(srv.target.to_string())), srv.port, srv.weight))
    };
    entry.records.members().filter_map(member).collect()
}
