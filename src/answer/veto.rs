//! Leaving bad members out of answers: those that an operator has vetoed, and those that probes
//! have found dead. The cache is never edited, so a member is back as soon as it is cleared.

use std::net::IpAddr;
use std::sync::Arc;

use arc_swap::ArcSwapOption;
use foldhash::HashMap;

use super::walk::{Chain, LinkState};
use crate::base::clock::Time;
use crate::config::Probe;
use crate::wire::{Member, Records};

/// The addresses that an operator has vetoed, each until some time. `None` costs a hit nothing.
#[derive(Default)]
pub struct Vetoes(ArcSwapOption<HashMap<IpAddr, Time>>);

impl Vetoes {
    pub const LIMIT: usize = 1024;

    /// Returns false, and adds nothing, if there are too many.
    pub fn add(&self, address: IpAddr, until: Time, now: Time) -> bool {
        let mut added = false;
        self.edit(now, |vetoes| {
            added = vetoes.len() < Self::LIMIT || vetoes.contains_key(&address);
            if added {
                vetoes.insert(address, until);
            }
        });
        added
    }

    /// Withdraws the veto of `address`, or all of them, and returns how many that was.
    pub fn clear(&self, address: Option<IpAddr>, now: Time) -> usize {
        let mut cleared = 0;
        self.edit(now, |vetoes| {
            cleared = vetoes.extract_if(|each, _| address.is_none_or(|only| only == *each)).count();
        });
        cleared
    }

    pub fn list(&self, now: Time) -> Vec<(IpAddr, Time)> {
        let mut list = Vec::new();
        self.edit(now, |vetoes| {
            list = vetoes.iter().map(|(&address, &until)| (address, until)).collect()
        });
        list.sort();
        list
    }

    /// Also drops the vetoes that have run out, so that hits stop paying for them.
    fn edit(&self, now: Time, mut edit: impl FnMut(&mut HashMap<IpAddr, Time>)) {
        self.0.rcu(|old| {
            let mut vetoes = old.as_deref().cloned().unwrap_or_default();
            vetoes.retain(|_, until| now < *until);
            edit(&mut vetoes);
            (!vetoes.is_empty()).then(|| Arc::new(vetoes))
        });
    }

    /// The last link's records without its bad members, if it has some that may be left out.
    pub(super) fn apply(&self, chain: &Chain<'_>, now: Time) -> Option<Records> {
        let link = chain.links.last()?;
        let zone = link.zone?;
        let (vetoes, dead) = (self.0.load(), zone.dead.load());
        if vetoes.is_none() && dead.is_none() {
            return None;
        }
        let (entry, config) = (&link.entry, zone.config());
        // Signatures are kept only for DO clients, and cover the whole set.
        if !entry.lists_members() || !zone.takes_vetoes() || entry.records.is_signed() {
            return None;
        }
        let probed = match config.probe {
            Probe::Off => false,
            Probe::Stale => !matches!(link.state, LinkState::Fresh { .. }),
            Probe::Always => true,
        };
        let dead = dead.as_ref().filter(|_| probed);
        let dead = dead.and_then(|dead| dead.get(&chain.question(chain.links.len() - 1).name));
        let is_bad = |member: &Member<'_>| {
            let port = member.srv().map(|srv| srv.port);
            let mut addresses = member.addresses().peekable();
            addresses.peek().is_some()
                && addresses.all(|address| {
                    let until = vetoes.as_ref().and_then(|vetoes| vetoes.get(&address));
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
