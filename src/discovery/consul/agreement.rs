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
        let members = self.named(name)?;
        if members.is_empty() || entry.kind == Kind::NxDomain {
            return Some(members.is_empty() && entry.kind == Kind::NxDomain);
        }
        if entry.qtype == Type::SRV {
            let expected = members.iter().map(|each| (each.host.clone(), each.port, each.weight));
            return Some(srv_members(entry) == expected.collect());
        }
        let hosts = members.iter().filter_map(|member| match entry.qtype {
            Type::A => member.ipv4.clone(),
            Type::AAAA => member.ipv6.clone(),
            _ => Some(member.host.clone()),
        });
        let hosts = BTreeSet::from_iter(hosts);
        // Consul gives one CNAME for members that are host names, or resolves them itself.
        if hosts.iter().any(|host| matches!(host, Host::Name(_))) {
            let target = entry.target().filter(|_| hosts.len() == 1)?;
            return Some(hosts.contains(&Host::Name(target.to_string())));
        }
        match (entry.kind, entry.qtype) {
            (Kind::Alias, _) => Some(false),
            (_, Type::A | Type::AAAA) => {
                let addresses = entry.records.members().flat_map(|member| member.addresses());
                Some(hosts == addresses.map(Host::Address).collect())
            }
            (Kind::Data, _) | (_, Type::TXT | Type::ANY) => None,
            _ => Some(true),
        }
    }

    fn has(&self, name: &Name) -> Option<bool> {
        let members = self.named(name)?;
        let any_passing = members.iter().any(|member| !member.warning);
        (any_passing || members.is_empty()).then_some(any_passing)
    }

    fn is_empty(&self) -> bool {
        self.members.is_empty()
    }
}

impl Members {
    /// The members that have the tag in `name`, or all if it has none.
    fn named(&self, name: &Name) -> Option<Vec<&Member>> {
        let (_, tag) = names::parse(name, &self.zone)?;
        let has_tag = |member: &&Member| tag.iter().all(|tag| member.tags.contains(tag));
        Some(self.members.iter().filter(has_tag).collect())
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
