//! The first step of a lookup: following a question through local data and the cache.
//!
//! Nothing here has an effect, so `explain` can take the same walk as a client.

use std::sync::Arc;
use std::time::Duration;

use smallvec::SmallVec;

use super::routes::Routes;
use super::zone::Zone;
use crate::base::clock::Time;
use crate::cache::{EntryRef, Freshness};
use crate::refresh::{MAX_ALIASES, Refresh};
use crate::upstream::Failure;
use crate::wire::{Dnssec, NameBuf, NameRef, Question, Type};

/// A question whose name is borrowed.
#[derive(Clone, Copy)]
pub struct QuestionRef<'a> {
    pub name: NameRef<'a>,
    pub qtype: Type,
    pub dnssec: Dnssec,
}

/// As much of a question's answer as is cached.
pub struct Chain<'a> {
    pub question: QuestionRef<'a>,
    pub links: SmallVec<[Link<'a>; MAX_ALIASES + 1]>,
    pub end: End<'a>,
}

pub struct Link<'a> {
    /// Local data has none, and is always fresh. For a name that no zone serves, this is the zone
    /// of the link before it.
    pub zone: Option<&'a Arc<Zone>>,
    pub entry: EntryRef,
    pub ttl: u32,
    pub state: LinkState,
    /// The zone's `rotate`, copied here so that a hit reads the policy only once.
    pub rotate: bool,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum LinkState {
    Fresh {
        prefetch: bool,
    },
    /// Past its TTL, so it is served only if its refresh fails or is late.
    Stale {
        age: Duration,
    },
    /// Just received, from an upstream that marked it as stale or from a registry with no leader.
    StaleAtUpstream {
        no_leader: bool,
    },
}

/// Why the walk stopped.
#[derive(Clone, Copy)]
pub enum End<'a> {
    /// The last link is the records asked for or a negative answer.
    Whole,
    /// Nothing is cached for the next name, which is this zone's.
    Missing(&'a Arc<Zone>),
    /// No zone serves the next name.
    Unrouted,
    TooLong,
}

impl<'a> Chain<'a> {
    pub fn new(question: QuestionRef<'a>) -> Self {
        Self { question, links: SmallVec::new(), end: End::Whole }
    }

    /// Walks from the question's name. `finished` are the refreshes that this client has waited
    /// for. What they brought counts as fresh for it, even if it may not be cached: that is how an
    /// answer with TTL 0 reaches the client that asked.
    pub fn walk(&mut self, routes: &'a Routes, finished: &[Arc<Refresh>], now: Time) {
        let mut link = self.step(self.question.name, routes, finished, now);
        while let Some(found) = link {
            let target = found.entry.target();
            self.links.push(found);
            let Some(target) = target.filter(|_| self.question.qtype.follows_aliases()) else {
                self.end = End::Whole;
                return;
            };
            if self.links.len() > MAX_ALIASES {
                self.end = End::TooLong;
                return;
            }
            link = self.step(target.view(), routes, finished, now);
        }
    }

    /// The first zone that the walk came to, which is where the query is counted.
    pub fn first_zone(&self) -> Option<&'a Arc<Zone>> {
        self.links.iter().find_map(|link| link.zone).or(match self.end {
            End::Missing(zone) => Some(zone),
            _ => None,
        })
    }

    /// The question of the link at `index`, which may be one past the last.
    pub fn question(&self, index: usize) -> Question {
        let before = index.checked_sub(1).and_then(|before| self.links.get(before));
        let target: Option<NameBuf> = before.and_then(|link| link.entry.target());
        Question {
            name: target.map_or_else(|| self.question.name.owned(), |target| target.owned()),
            qtype: self.question.qtype,
            dnssec: self.question.dnssec,
        }
    }

    /// Whether the chain can be given as it is, with nothing to ask upstream.
    pub fn is_fresh(&self) -> bool {
        matches!(self.end, End::Whole)
            && self.links.iter().all(|link| matches!(link.state, LinkState::Fresh { .. }))
    }

    /// The link of `name`, from local data or else from its zone. Without one, `end` says why.
    #[inline]
    fn step(
        &mut self,
        name: NameRef<'_>,
        routes: &'a Routes,
        finished: &[Arc<Refresh>],
        now: Time,
    ) -> Option<Link<'a>> {
        if let Some(local) = routes.local.lookup(name, self.question.qtype) {
            let (ttl, state) = (local.entry.ttl, LinkState::Fresh { prefetch: false });
            return Some(Link {
                zone: None,
                entry: local.entry,
                ttl,
                state,
                rotate: routes.local.rotate,
            });
        }
        let routed = routes.zone_for(name, self.question.qtype);
        self.end = routed.map_or(End::Unrouted, End::Missing);
        let zone = routed.or_else(|| self.links.last()?.zone)?;
        self.find(name, zone, routed.is_some(), finished, now)
    }

    fn find(
        &self,
        name: NameRef<'_>,
        zone: &'a Arc<Zone>,
        routed: bool,
        finished: &[Arc<Refresh>],
        now: Time,
    ) -> Option<Link<'a>> {
        let context = zone.refresher.context.load();
        let policy = &context.config.policy;
        let QuestionRef { qtype, dnssec, .. } = self.question;
        let cached = routed.then(|| zone.store.select(name, qtype, dnssec, policy, now)).flatten();
        let (entry, ttl, state) = match (cached, fetched_link(finished, name)) {
            (Some((entry, Freshness::Fresh { ttl, prefetch })), _) => {
                (entry, ttl, LinkState::Fresh { prefetch })
            }
            (_, Some((entry, None))) => (
                entry.clone(),
                entry.remaining_ttl(policy, now),
                LinkState::Fresh { prefetch: false },
            ),
            (_, Some((entry, Some(why)))) => {
                let state = LinkState::StaleAtUpstream { no_leader: *why == Failure::NoLeader };
                (entry.clone(), entry.stale_ttl(policy, Duration::MAX), state)
            }
            (Some((entry, Freshness::Stale { ttl, age })), None) => {
                (entry, ttl, LinkState::Stale { age })
            }
            (Some((_, Freshness::Expired)) | None, None) => return None,
        };
        Some(Link { zone: Some(zone), entry, ttl, state, rotate: policy.rotate })
    }
}

/// The best that `finished` says of `name`, and why it is stale if it is.
fn fetched_link<'r>(
    finished: &'r [Arc<Refresh>],
    name: NameRef<'_>,
) -> Option<(&'r EntryRef, Option<&'r Failure>)> {
    let replies = finished.iter().filter_map(|refresh| refresh.outcome.get()?.as_ref().ok());
    let links = replies.filter_map(|fetched| {
        let (_, entry) = fetched.links.iter().find(|(owner, _)| owner.view() == name)?;
        Some((entry, fetched.stale.as_ref()))
    });
    links.max_by_key(|(entry, stale)| (stale.is_none(), entry.requested()))
}
