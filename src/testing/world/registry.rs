//! An upstream's other face: Consul's catalog of the services in its records.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Duration;

use hickory_proto::rr::{Name, RData};
use hyper::StatusCode;

use super::records::Records;
use super::text;
use crate::discovery::consul::api::{Host, Member, Mode, ReadError, ReadResult, Reading};

#[derive(Default)]
pub struct Catalog {
    pub condition: Condition,
    /// Each service's index and members, as blocking queries last saw them.
    seen: BTreeMap<String, (u64, BTreeSet<Member>)>,
    /// How often it was rewound. That ends blocking queries, whatever index they wait for.
    pub rewinds: u32,
}

#[derive(Debug, Default, Clone, Copy, PartialEq, strum::EnumString, strum::VariantArray)]
#[strum(serialize_all = "kebab-case")]
pub enum Condition {
    #[default]
    Healthy,
    /// It keeps the connection and says nothing.
    Silent,
    Leaderless,
    /// It last heard from its leader a minute ago.
    CutOff,
    /// The token may not see every member.
    Filtered,
    /// The token may read nothing, which shows only as empty lists.
    Hidden,
    /// HTTP 403.
    Forbidden,
    /// HTTP 429, asking for a wait of 20 s.
    Throttled,
    /// HTTP 500.
    Failing,
    /// Blocking queries see no change, while consistent reads do.
    Frozen,
    /// Its index is 0, so no query blocks.
    Indexless,
}

impl Catalog {
    /// Sets every index back, as a restore from a backup does.
    pub fn rewind(&mut self) {
        self.seen.values_mut().for_each(|(index, _)| *index = index.div_ceil(2));
        self.rewinds += 1;
    }

    /// Forgets every record but those of `consul` itself, and starts the indexes again. Blocking
    /// queries go on waiting for the old ones.
    pub fn wipe(&mut self, records: &mut Records) {
        let names = records.names().filter(|name| name.iter().next() != Some(b"consul"));
        Vec::from_iter(names.cloned()).iter().for_each(|name| records.remove(name, None));
        self.seen.values_mut().for_each(|seen| *seen = (10, BTreeSet::new()));
    }

    pub fn read(&mut self, records: &Records, service: &str, mode: Mode) -> ReadResult {
        let (condition, truth) = (self.condition, members(records, service));
        let (index, seen) = self.seen.entry(service.to_owned()).or_insert((100, truth.clone()));
        if *seen != truth && condition != Condition::Frozen {
            (*index, *seen) = (*index + 1, truth.clone());
        }
        let (index, members) = match (condition, mode) {
            (Condition::Hidden, _) => (*index, BTreeSet::new()),
            (_, Mode::Consistent) => (*index + u64::from(*seen != truth), truth),
            _ => (*index, seen.clone()),
        };
        match condition {
            Condition::Forbidden => Err(ReadError::Forbidden),
            Condition::Throttled => Err(ReadError::Throttled(Duration::from_secs(20))),
            Condition::Failing => Err(ReadError::Status(StatusCode::INTERNAL_SERVER_ERROR)),
            Condition::Leaderless | Condition::CutOff if matches!(mode, Mode::Consistent) => {
                Err(ReadError::Status(StatusCode::INTERNAL_SERVER_ERROR))
            }
            _ => Ok(Reading {
                index: if condition == Condition::Indexless { 0 } else { index },
                known_leader: condition != Condition::Leaderless,
                last_contact: Duration::from_mins((condition == Condition::CutOff).into()),
                filtered: condition == Condition::Filtered,
                members,
            }),
        }
    }
}

/// A service has a member for each address, with the port and weight of its SRV record if it
/// has one, and with each tag under whose name the address also stands. `consul` always has one.
fn members(records: &Records, service: &str) -> BTreeSet<Member> {
    let name = text::name(&format!("{service}.service.consul")).unwrap();
    let member = |data: &RData| {
        let lists = |name: &Name| records.addresses(name).any(|record| record.data == *data);
        let srv = records.at(&name).iter().find_map(|record| match &record.data {
            RData::SRV(srv) if lists(&srv.target) => Some((srv.port, srv.weight)),
            _ => None,
        });
        let (port, weight) = srv.unwrap_or((80, 1));
        let tagged = records.names().filter(|tagged| {
            tagged.num_labels() == name.num_labels() + 1 && name.zone_of(tagged) && lists(tagged)
        });
        let tags = tagged.filter_map(|tagged| str::from_utf8(tagged.iter().next()?).ok());
        let tags = tags.map(str::to_owned).collect();
        Some(Member { port, weight, tags, ..member_at(data.ip_addr()?) })
    };
    let server = (service == "consul").then(|| member_at([198, 51, 100, 1].into()));
    let members =
        BTreeSet::from_iter(records.addresses(&name).filter_map(|record| member(&record.data)));
    if members.is_empty() { server.into_iter().collect() } else { members }
}

fn member_at(address: IpAddr) -> Member {
    let host = Host::Address(address);
    let [ipv4, ipv6] = [address.is_ipv4(), address.is_ipv6()].map(|is| is.then(|| host.clone()));
    Member { host, ipv4, ipv6, warning: false, port: 80, weight: 1, tags: BTreeSet::new() }
}
