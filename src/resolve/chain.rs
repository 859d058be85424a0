//! Following a question through what is held, link by link. Nothing here has an effect.

use std::sync::Arc;
use std::time::Duration;

use smallvec::SmallVec;

use super::refreshes::Refresh;
use super::{Routes, Zone, local};
use crate::base::clock::Time;
use crate::cache::{EntryRef, Freshness};
use crate::wire::{Dnssec, NameBuf, NameRef, Question, Type};

/// A chain with more is taken for a loop.
pub const MAX_ALIASES: usize = 16;

/// A question whose name is borrowed.
#[derive(Clone, Copy)]
pub struct Asked<'a> {
    pub name: NameRef<'a>,
    pub qtype: Type,
    pub dnssec: Dnssec,
}

pub struct Chain<'a> {
    pub asked: Asked<'a>,
    pub links: SmallVec<[Link<'a>; MAX_ALIASES + 1]>,
    pub end: End<'a>,
}

pub struct Link<'a> {
    /// For a name that no zone serves, the zone of the link before it.
    pub zone: &'a Arc<Zone>,
    pub entry: EntryRef,
    pub ttl: u32,
    pub state: State,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum State {
    Fresh {
        prefetch: bool,
    },
    /// Ours, expired: to be served only if a refresh fails or is late.
    Stale {
        age: Duration,
    },
    /// Just received, and marked as stale by upstream.
    Relayed,
}

#[derive(Clone, Copy)]
pub enum End<'a> {
    /// The last link is the records asked for or a negative answer.
    Whole,
    /// Nothing is held for the next name, which is this zone's.
    Missing(&'a Arc<Zone>),
    /// No zone serves the next name.
    Unrouted,
    TooLong,
}

impl<'a> Chain<'a> {
    pub fn new(asked: Asked<'a>) -> Self {
        Self { asked, links: SmallVec::new(), end: End::Whole }
    }

    /// Walks from `zone`, the question's own. `settled` are the refreshes that this client has
    /// waited for: their answers are good for it, even those that may not be stored.
    pub fn walk(
        &mut self,
        routes: &'a Routes,
        zone: &'a Arc<Zone>,
        settled: &[Arc<Refresh>],
        now: Time,
    ) {
        let mut link = self.find(self.asked.name, zone, true, settled, now);
        self.end = End::Missing(zone);
        while let Some(found) = link {
            let (target, zone) = (found.entry.target(), found.zone);
            self.links.push(found);
            let Some(target) = target.filter(|_| self.asked.qtype.follows_aliases()) else {
                self.end = End::Whole;
                return;
            };
            if self.links.len() > MAX_ALIASES {
                self.end = End::TooLong;
                return;
            }
            let routed = routes.zone_for(target.view());
            self.end = routed.map_or(End::Unrouted, End::Missing);
            link = match local::is_local(target.view()) {
                true => Some(Link {
                    zone,
                    entry: local::answer(self.asked.qtype),
                    ttl: local::TTL,
                    state: State::Fresh { prefetch: false },
                }),
                false => {
                    self.find(target.view(), routed.unwrap_or(zone), routed.is_some(), settled, now)
                }
            };
        }
    }

    /// The question of the link at `index`, which may be one past the last.
    pub fn question(&self, index: usize) -> Question {
        let before = index.checked_sub(1).and_then(|before| self.links.get(before));
        let target: Option<NameBuf> = before.and_then(|link| link.entry.target());
        Question {
            name: target.map_or_else(|| self.asked.name.owned(), |target| target.owned()),
            qtype: self.asked.qtype,
            dnssec: self.asked.dnssec,
        }
    }

    /// Whether the chain can be given as it is, with nothing to ask upstream.
    pub fn is_fresh(&self) -> bool {
        matches!(self.end, End::Whole)
            && self.links.iter().all(|link| matches!(link.state, State::Fresh { .. }))
    }

    fn find(
        &self,
        name: NameRef<'_>,
        zone: &'a Arc<Zone>,
        routed: bool,
        settled: &[Arc<Refresh>],
        now: Time,
    ) -> Option<Link<'a>> {
        let config = zone.config.load();
        let policy = &config.policy;
        let held =
            routed.then(|| zone.store.get(name, self.asked.qtype, self.asked.dnssec, policy));
        let held = held.flatten().map(|entry| (entry.freshness(policy, now), entry));
        let (entry, ttl, state) = match (held, fetched_link(settled, name)) {
            (Some((Freshness::Fresh { ttl, prefetch }, entry)), _) => {
                (entry, ttl, State::Fresh { prefetch })
            }
            (_, Some((entry, false))) => {
                (entry.clone(), entry.remaining_ttl(policy, now), State::Fresh { prefetch: false })
            }
            (_, Some((entry, true))) => {
                (entry.clone(), entry.stale_ttl(policy, Duration::MAX), State::Relayed)
            }
            (Some((Freshness::Stale { ttl, age }, entry)), None) => {
                (entry, ttl, State::Stale { age })
            }
            (Some((Freshness::Expired, _)) | None, None) => return None,
        };
        Some(Link { zone, entry, ttl, state })
    }
}

/// The best that `settled` says of `name`, and whether upstream marked it as stale.
fn fetched_link<'r>(
    settled: &'r [Arc<Refresh>],
    name: NameRef<'_>,
) -> Option<(&'r EntryRef, bool)> {
    let replies = settled.iter().filter_map(|refresh| refresh.outcome.get()?.as_ref().ok());
    let links = replies.filter_map(|fetched| {
        let (_, entry) = fetched.links.iter().find(|(owner, _)| owner.view() == name)?;
        Some((entry, fetched.stale))
    });
    links.max_by_key(|(entry, stale)| (!stale, entry.requested()))
}
