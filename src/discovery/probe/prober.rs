//! Connecting to the members of the names in use, once a round, and telling the zone which are dead.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{BoxFuture, join_all};
use parking_lot::Mutex;
use strum::{IntoStaticStr, VariantArray};
use tracing::info;

use super::members::Members;
use crate::answer::{Dead, Zone};
use crate::base::clock::Time;
use crate::base::counters::Tally;
use crate::discovery::names::{IN_USE, Names, is_in_use, last_asked};
use crate::refresh::{Cause, Shed};
use crate::upstream::Failure;
use crate::wire::{Dnssec, Name, Question, Type};

const ROUND: Duration = Duration::from_secs(1);
const CONNECT_TIMEOUT: Duration = Duration::from_millis(700);
/// The most probes in a round. They are spread over its first quarter.
const MAX_PROBES: usize = 500;
const MAX_NAMES: usize = 1024;
const MAX_TARGETS: usize = 8192;
/// The most members that a round reads from the store. A service's names each list the same ones.
const MAX_LISTED: usize = 8 * MAX_TARGETS;
const FAILURES_UNTIL_DEAD: u8 = 3;
const SUCCESSES_UNTIL_ALIVE: u8 = 2;
/// A member that no name has listed for this long is forgotten, dead or not.
const TARGET_LIFETIME: Duration = Duration::from_secs(10);

/// Tries a member's port. Tests put a simulated one here.
pub trait Connect: Send + Sync {
    fn connect(&self, member: SocketAddr) -> BoxFuture<'static, io::Result<()>>;
}

pub struct TcpConnect;

impl Connect for TcpConnect {
    fn connect(&self, member: SocketAddr) -> BoxFuture<'static, io::Result<()>> {
        Box::pin(async move { tokio::net::TcpStream::connect(member).await.map(drop) })
    }
}

#[derive(Debug, Clone, Copy, PartialEq, VariantArray, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Probed {
    Alive,
    Dead,
}

pub struct Prober {
    zone: Arc<Zone>,
    connector: Arc<dyn Connect>,
    /// Each name that has members.
    names: Mutex<BTreeMap<Name, Tracked>>,
    targets: Mutex<BTreeMap<SocketAddr, Target>>,
    pub results: Tally<Probed>,
}

struct Tracked {
    since: Time,
    considered: Time,
    /// When its SRV set was last asked for.
    ports_asked: Time,
}

/// A member that is being probed.
struct Target {
    dead: bool,
    /// Results in a row that contradict `dead`.
    streak: u8,
    probed: Time,
    wanted: Time,
}

impl Prober {
    pub fn new(zone: Arc<Zone>, connector: Arc<dyn Connect>) -> Arc<Self> {
        let (names, targets, results) = Default::default();
        Arc::new(Self { zone, connector, names, targets, results })
    }

    pub fn dead_members(&self) -> BTreeSet<SocketAddr> {
        let targets = self.targets.lock();
        targets.iter().filter(|(_, target)| target.dead).map(|(&member, _)| member).collect()
    }

    pub async fn run(self: Arc<Self>) {
        let learn = async {
            let mut names = Names::of(&self.zone);
            loop {
                self.consider(names.next().await);
            }
        };
        let probe = async {
            loop {
                tokio::join!(self.round(), tokio::time::sleep(ROUND));
            }
        };
        tokio::join!(learn, probe);
    }

    /// Tracks a name that has members, and fetches its SRV set while upstream can still be asked.
    fn consider(&self, name: Name) {
        let (config, now) = (self.zone.config(), self.zone.clock.now());
        let mut names = self.names.lock();
        let is_full = names.len() >= MAX_NAMES;
        match names.get_mut(&name) {
            // With TTL 0 a name is stored again for every query.
            Some(tracked) if now < tracked.considered + ROUND => return,
            Some(tracked) => tracked.considered = now,
            None if is_full => {
                if self.zone.store.entries_of(name.view()).any(|set| set.lists_members()) {
                    self.zone.stats.shed.count(Shed::Probe);
                }
                return;
            }
            None => {}
        }
        if let Some(members) = Members::of(&self.zone, &name, &config, now) {
            let new = Tracked { since: now, considered: now, ports_asked: Time::LONG_AGO };
            self.fetch_ports(&members, &mut names.entry(name).or_insert(new).ports_asked, now);
        }
    }

    fn fetch_ports(&self, members: &Members, asked: &mut Time, now: Time) {
        let name = &members.name;
        if self.zone.config().probe_ports.is_empty()
            && members.needs_ports(*asked)
            && is_in_use(&self.zone, name, now)
        {
            *asked = now;
            let question =
                Question { name: name.clone(), qtype: Type::SRV, dnssec: Dnssec::default() };
            self.zone.refresher.start(question, Cause::Discovery, now).ok();
        }
    }

    async fn round(&self) {
        let now = self.zone.clock.now();
        let sets = self.sets_in_use(now);
        let probes =
            self.choose(&sets, now).into_iter().zip(0..).map(|(member, turn)| async move {
                tokio::time::sleep(ROUND / 4 * turn / MAX_PROBES as u32).await;
                let result =
                    tokio::time::timeout(CONNECT_TIMEOUT, self.connector.connect(member)).await;
                match result.map(|result| result.map_err(Failure::from)) {
                    Ok(Ok(())) => self.record(member, Probed::Alive),
                    Ok(Err(Failure::Overloaded)) => self.zone.stats.shed.count(Shed::Probe),
                    _ => self.record(member, Probed::Dead),
                }
            });
        join_all(probes).await;

        let members = self.dead_members();
        let dead = sets.into_iter().map(|set| (set.dead(&members), set.name));
        let dead: Dead =
            dead.filter(|(dead, _)| !dead.is_empty()).map(|(dead, name)| (name, dead)).collect();
        self.zone.dead.store((!dead.is_empty()).then(|| Arc::new(dead)));
    }

    /// Those that were tracked first come first, so that a flood of new names displaces none.
    fn sets_in_use(&self, now: Time) -> Vec<Members> {
        let (zone, config, mut names) = (&self.zone, self.zone.config(), self.names.lock());
        // An idle name is remembered while there is room, since a hit would not announce it again.
        let has_room = names.len() < MAX_NAMES;
        names.retain(|name, _| {
            last_asked(zone, name).is_some_and(|asked| has_room || now < asked + IN_USE)
        });
        let mut in_use: Vec<_> =
            names.iter_mut().filter(|(name, _)| is_in_use(zone, name, now)).collect();
        in_use.sort_by_key(|(_, tracked)| tracked.since);

        let (mut sets, mut listed) = (Vec::new(), 0);
        for (name, tracked) in in_use {
            if listed >= MAX_LISTED {
                zone.stats.shed.count(Shed::Probe);
            } else if let Some(members) = Members::of(zone, name, &config, now) {
                self.fetch_ports(&members, &mut tracked.ports_asked, now);
                listed += members.listed();
                sets.push(members);
            }
        }
        sets
    }

    /// This round's members: those in doubt first, then those that have waited longest.
    fn choose(&self, sets: &[Members], now: Time) -> Vec<SocketAddr> {
        let mut targets = self.targets.lock();
        targets.retain(|_, target| now < target.wanted + TARGET_LIFETIME);
        for member in sets.iter().filter(|set| set.due).flat_map(Members::targets) {
            if targets.len() >= MAX_TARGETS && !targets.contains_key(&member) {
                self.zone.stats.shed.count(Shed::Probe);
                continue;
            }
            let new = Target { dead: false, streak: 0, probed: Time::LONG_AGO, wanted: now };
            targets.entry(member).or_insert(new).wanted = now;
        }
        let mut due: Vec<_> =
            targets.iter_mut().filter(|(_, target)| target.wanted == now).collect();
        due.sort_by_key(|(_, target)| (target.streak == 0, target.probed));
        due.iter().skip(MAX_PROBES).for_each(|_| self.zone.stats.shed.count(Shed::Probe));
        due.truncate(MAX_PROBES);
        due.iter_mut().for_each(|(_, target)| target.probed = now);
        due.into_iter().map(|(&member, _)| member).collect()
    }

    fn record(&self, member: SocketAddr, result: Probed) {
        self.results.count(result);
        let mut targets = self.targets.lock();
        let Some(target) = targets.get_mut(&member) else { return };
        let is_as_before = target.dead == (result == Probed::Dead);
        target.streak = if is_as_before { 0 } else { target.streak + 1 };
        let needed = if target.dead { SUCCESSES_UNTIL_ALIVE } else { FAILURES_UNTIL_DEAD };
        if target.streak == needed {
            (target.dead, target.streak) = (!target.dead, 0);
            info!(zone = %self.zone.name, %member, "member is {}", if target.dead { "dead" } else { "back" });
        }
    }
}

impl Drop for Prober {
    fn drop(&mut self) {
        self.zone.dead.store(None);
    }
}
