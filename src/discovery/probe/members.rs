//! Where the members of one name can be probed, going by the zone's own answers.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use foldhash::HashSet;

use crate::answer::Zone;
use crate::base::clock::Time;
use crate::cache::{EntryRef, Freshness};
use crate::config::{self, Probe};
use crate::wire::{Name, Type};

/// How far the SRV set may fall behind the addresses, while it still accounts for all of them.
const PORTS_LIFETIME: Duration = Duration::from_secs(30);
/// Ports taken from SRV records that came without addresses, and so may be about any.
const MAX_LOOSE_PORTS: usize = 8;

type Ports = BTreeMap<IpAddr, BTreeSet<u16>>;

pub struct Members {
    pub name: Name,
    /// Whether they are to be probed now.
    pub due: bool,
    /// The members in its A and AAAA answers.
    addresses: Ports,
    /// The members in its SRV answer.
    services: Ports,
    sets: Vec<EntryRef>,
}

impl Members {
    /// `None` if no member set of `name` may be served.
    pub fn of(zone: &Zone, name: &Name, config: &config::Zone, now: Time) -> Option<Self> {
        let servable = |entry: &EntryRef| {
            entry.lists_members() && entry.freshness(&config.policy, now) != Freshness::Expired
        };
        let sets: Vec<_> = zone.store.entries_of(name.view()).filter(servable).collect();
        let (mut addresses, mut services, mut loose_ports) =
            (Ports::new(), Ports::new(), BTreeSet::new());
        for member in sets.iter().flat_map(|set| set.records.members()) {
            let srv = member.srv();
            let port = srv.as_ref().map(|srv| srv.port).filter(|&port| port != 0);
            let ports = if srv.is_some() { &mut services } else { &mut addresses };
            for address in member
                .addresses()
                .filter(|address| !address.is_unspecified() && !address.is_multicast())
            {
                ports.entry(address).or_default().extend(port);
            }
            loose_ports.extend(port.filter(|_| member.addresses().next().is_none()));
        }
        for (address, ports) in &mut addresses {
            match services.get(address) {
                _ if !config.probe_ports.is_empty() => ports.extend(&config.probe_ports),
                Some(own) => ports.extend(own),
                None => ports.extend(loose_ports.iter().take(MAX_LOOSE_PORTS)),
            }
        }
        let due = config.probe == Probe::Always
            || sets.iter().any(|set| zone.refresher.is_serving_stale(name, set, now));
        (!sets.is_empty()).then(|| Self { name: name.clone(), due, addresses, services, sets })
    }

    pub fn targets(&self) -> impl Iterator<Item = SocketAddr> {
        sockets(&self.addresses).chain(sockets(&self.services))
    }

    /// The cost of reading them: the number of records, or of targets if that is greater.
    pub fn listed(&self) -> usize {
        let records = self.sets.iter().flat_map(|set| set.records.members());
        records.count().max(self.targets().count())
    }

    /// What to leave out of the name's answers. An address goes only once all its ports are dead.
    pub fn dead(&self, dead: &BTreeSet<SocketAddr>) -> HashSet<(IpAddr, Option<u16>)> {
        let whole = self.addresses.iter().filter(|&(&address, ports)| {
            !ports.is_empty() && ports.iter().all(|&port| dead.contains(&(address, port).into()))
        });
        let single = sockets(&self.services).filter(|member| dead.contains(member));
        let whole = whole.map(|(&address, _)| (address, None));
        whole.chain(single.map(|member| (member.ip(), Some(member.port())))).collect()
    }

    /// Whether the addresses have moved on since the SRV set came, or was last `asked` for.
    pub fn needs_ports(&self, asked: Time) -> bool {
        let newest = |srv| {
            self.sets
                .iter()
                .filter(|set| (set.qtype == Type::SRV) == srv)
                .map(|set| set.received.get())
                .max()
        };
        let known = newest(true).map_or(asked, |srv| srv.max(asked));
        let unexplained =
            !self.services.is_empty() && self.addresses.values().any(BTreeSet::is_empty);
        newest(false).is_some_and(|addresses| {
            addresses > if unexplained { known } else { known + PORTS_LIFETIME }
        })
    }
}

fn sockets(ports: &Ports) -> impl Iterator<Item = SocketAddr> {
    ports.iter().flat_map(|(&address, ports)| ports.iter().map(move |&port| (address, port).into()))
}
