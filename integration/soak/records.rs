//! What the upstreams say. Every reply holds the moment it was made, so no two are the same, and a
//! client can tell an answer's true age.

use std::net::Ipv6Addr;
use std::time::Duration;

use hickory_proto::rr::rdata::SOA;
use hickory_proto::rr::{Name, RData, Record};

use super::clock::now;
use crate::support::*;

pub const TTL: Duration = Duration::from_secs(2);
pub const WINDOW: Duration = Duration::from_secs(8);
pub const SERVICES: u32 = 200;
/// How long an alias keeps its target.
const ALIAS_TERM: u64 = 23;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Subject {
    Service(u32),
    /// For a service, from another zone.
    Alias(u32),
    /// Asked once, to keep the cache evicting.
    OneOff(u32),
    Missing(u32),
}

impl Subject {
    pub fn name(self) -> String {
        match self {
            Self::Service(id) => format!("service-{id}.service.consul."),
            Self::Alias(id) => format!("alias-{id}.test."),
            Self::OneOff(id) => format!("once-{id}.test."),
            Self::Missing(id) => format!("missing-{id}.service.consul."),
        }
    }

    pub fn named(name: &str) -> Option<Self> {
        let id = name.split(['-', '.']).nth(1)?.parse().ok()?;
        let kinds = [Self::Service, Self::Alias, Self::OneOff, Self::Missing];
        kinds.into_iter().map(|kind| kind(id)).find(|subject| subject.name() == name)
    }

    pub fn records(self, made: Duration) -> Vec<Record> {
        let (name, millis) = (Name::from_ascii(self.name()).unwrap(), made.as_millis() as u32);
        let with = |name: &Name, data| Record::from_rdata(name.clone(), TTL.as_secs() as u32, data);
        let members = |id: u32, count: u128| {
            let set = 0x2001_0db8 << 96 | u128::from(id) << 64 | u128::from(millis);
            let addresses = (0..count).map(|member| Ipv6Addr::from(set | member << 32));
            addresses.map(|address| with(&name, RData::AAAA(address.into()))).collect()
        };
        match self {
            // Too large for UDP.
            Self::Service(id) if id % 50 == 0 => members(id, 150),
            Self::Service(id) | Self::OneOff(id) => members(id, 3),
            Self::Alias(id) => {
                let target = Self::Service((id + (made.as_secs() / ALIAS_TERM) as u32) % SERVICES);
                vec![record(&format!("{name} {} CNAME {}", TTL.as_secs(), target.name()))]
            }
            Self::Missing(_) => {
                let zone = name.trim_to(1);
                let soa = SOA::new(zone.clone(), zone.clone(), millis, 0, 0, 0, u32::MAX >> 1);
                vec![with(&zone, RData::SOA(soa))]
            }
        }
    }
}

/// When a record was made. An alias does not say.
pub fn date(record: &Record) -> Option<Duration> {
    let millis = match &record.data {
        RData::AAAA(address) => address.0.to_bits() as u32,
        RData::SOA(soa) => soa.serial,
        _ => return None,
    };
    Some(Duration::from_millis(millis.into()))
}

pub fn reply(asked: &Asked) -> Vec<u8> {
    let mut reply = answer(&asked.query, []);
    match Subject::named(&asked.name()) {
        Some(subject @ Subject::Missing(_)) => {
            reply.metadata.response_code = NXDomain;
            reply.authorities = subject.records(now());
        }
        Some(subject) => reply.answers = subject.records(now()),
        None => reply.metadata.response_code = NXDomain,
    }
    let whole = reply.to_vec().unwrap();
    let fits = asked.transport != Transport::Udp || whole.len() <= asked.query.max_payload().into();
    if fits { whole } else { reply.truncate().to_vec().unwrap() }
}
