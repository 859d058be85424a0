//! Leaving members that are known to be bad out of answers.

use std::net::IpAddr;
use std::sync::Arc;

use arc_swap::ArcSwapOption;
use foldhash::{HashMap, HashSet};

use super::Resolver;
use super::chain::{Chain, State};
use crate::base::clock::Time;
use crate::config::Probe;
use crate::wire::{Member, Name, Records};

/// For each name, what its probes found dead: an address at one port, or at all of the name's.
pub type Dead = HashMap<Name, HashSet<(IpAddr, Option<u16>)>>;

/// Addresses reported as bad, each until some time.
#[derive(Default)]
pub struct Reported(ArcSwapOption<HashMap<IpAddr, Time>>);

impl Reported {
    pub const LIMIT: usize = 1024;

    /// Returns false, and adds nothing, if there are too many.
    pub fn add(&self, address: IpAddr, until: Time, now: Time) -> bool {
        let mut added = false;
        self.edit(now, |reports| {
            added = reports.len() < Self::LIMIT || reports.contains_key(&address);
            if added {
                reports.insert(address, until);
            }
        });
        added
    }

    /// Withdraws the report on `address`, or all of them, and returns how many that was.
    pub fn clear(&self, address: Option<IpAddr>, now: Time) -> usize {
        let mut cleared = 0;
        self.edit(now, |reports| {
            cleared =
                reports.extract_if(|each, _| address.is_none_or(|only| only == *each)).count();
        });
        cleared
    }

    pub fn list(&self, now: Time) -> Vec<(IpAddr, Time)> {
        let mut list = Vec::new();
        self.edit(now, |reports| {
            list = reports.iter().map(|(&address, &until)| (address, until)).collect()
        });
        list.sort();
        list
    }

    /// Also drops the reports that have run out, so that hits stop paying for them.
    fn edit(&self, now: Time, mut edit: impl FnMut(&mut HashMap<IpAddr, Time>)) {
        self.0.rcu(|old| {
            let mut reports = old.as_deref().cloned().unwrap_or_default();
            reports.retain(|_, until| now < *until);
            edit(&mut reports);
            (!reports.is_empty()).then(|| Arc::new(reports))
        });
    }
}

impl Resolver {
    /// The last link's records without its bad members, if it has some that may be left out.
    pub(super) fn without_vetoed(&self, chain: &Chain<'_>, now: Time) -> Option<Records> {
        let link = chain.links.last()?;
        let (reported, dead) = (self.reported.0.load(), link.zone.dead.load());
        if reported.is_none() && dead.is_none() {
            return None;
        }
        let (entry, config) = (&link.entry, link.zone.config.load());
        // Signatures are kept only for DO clients, and cover the whole set.
        if !entry.lists_members() || !link.zone.takes_vetoes() || entry.records.is_signed() {
            return None;
        }
        let probed = match config.probe {
            Probe::Off => false,
            Probe::Stale => !matches!(link.state, State::Fresh { .. }),
            Probe::Always => true,
        };
        let dead = dead.as_ref().filter(|_| probed);
        let dead = dead.and_then(|dead| dead.get(&chain.question(chain.links.len() - 1).name));
        let is_bad = |member: &Member<'_>| {
            let port = member.srv().map(|srv| srv.port);
            let mut addresses = member.addresses().peekable();
            addresses.peek().is_some()
                && addresses.all(|address| {
                    let until = reported.as_ref().and_then(|reported| reported.get(&address));
                    until.is_some_and(|&until| now < until)
                        || dead.is_some_and(|dead| dead.contains(&(address, port)))
                })
        };
        let members = || entry.records.members().map(|member| is_bad(&member));
        // If all look dead, it is likelier that we cannot reach them, and the client may.
        (members().any(|bad| bad) && members().any(|bad| !bad))
            .then(|| entry.records.retain_members(|member| !is_bad(member)))
    }
}
