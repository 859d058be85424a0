//! The first step of a lookup: following a question through the cache, link by link.
//!
//! Nothing here has an effect, so `explain` can take the same walk as a client.

use std::sync::Arc;
use std::time::Duration;

use smallvec::SmallVec;

use super::routes::Routes;
use super::zone::Zone;
use crate::base::clock::Time;
use crate::cache::{EntryRef, Freshness};
use crate::local::localhost;
use crate::refresh::{MAX_ALIASES, Refresh};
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
    /// For a name that no zone serves, the zone of the link before it.
    pub zone: &'a Arc<Zone>,
    pub entry: EntryRef,
    pub ttl: u32,
    pub state: LinkState,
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
    /// Just received, and marked as stale by upstream.
    StaleAtUpstream,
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

    /// Walks from `zone`, the question's own. `finished` are the refreshes that this client has
    /// waited for. What they brought counts as fresh for it, even if it may not be cached: that is
    /// how an answer with TTL 0 reaches the client that asked.
    pub fn walk(
        &mut self,
        routes: &'a Routes,
        zone: &'a Arc<Zone>,
        finished: &[Arc<Refresh>],
        now: Time,
    ) {
        let mut link = self.find(self.question.name, zone, true, finished, now);
        self.end = End::Missing(zone);
        while let Some(found) = link {
            let (target, zone) = (found.entry.target(), found.zone);
            self.links.push(found);
            let Some(target) = target.filter(|_| self.question.qtype.follows_aliases()) else {
                self.end = End::Whole;
                return;
            };
            if self.links.len() > MAX_ALIASES {
                self.end = End::TooLong;
                return;
            }
            let routed = routes.zone_for(target.view());
            self.end = routed.map_or(End::Unrouted, End::Missing);
            link = match localhost::covers(target.view()) {
                true => Some(Link {
                    zone,
                    entry: localhost::answer(self.question.qtype),
                    ttl: localhost::TTL,
                    state: LinkState::Fresh { prefetch: false },
                }),
                false => self.find(
                    target.view(),
                    routed.unwrap_or(zone),
                    routed.is_some(),
                    finished,
                    now,
                ),
            };
        }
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
        let cached =
            routed.then(|| zone.store.get(name, self.question.qtype, self.question.dnssec, policy));
        let cached = cached.flatten().map(|entry| (entry.freshness(policy, now), entry));
        let (entry, ttl, state) = match (cached, fetched_link(finished, name)) {
            (Some((Freshness::Fresh { ttl, prefetch }, entry)), _) => {
                (entry, ttl, LinkState::Fresh { prefetch })
            }
            (_, Some((entry, false))) => (
                entry.clone(),
                entry.remaining_ttl(policy, now),
                LinkState::Fresh { prefetch: false },
            ),
            (_, Some((entry, true))) => {
                (entry.clone(), entry.stale_ttl(policy, Duration::MAX), LinkState::StaleAtUpstream)
            }
            (Some((Freshness::Stale { ttl, age }, entry)), None) => {
                (entry, ttl, LinkState::Stale { age })
            }
            (Some((Freshness::Expired, _)) | None, None) => return None,
        };
        Some(Link { zone, entry, ttl, state })
    }
}

/// The best that `finished` says of `name`, and whether upstream marked it as stale.
fn fetched_link<'r>(
    finished: &'r [Arc<Refresh>],
    name: NameRef<'_>,
) -> Option<(&'r EntryRef, bool)> {
    let replies = finished.iter().filter_map(|refresh| refresh.outcome.get()?.as_ref().ok());
    let links = replies.filter_map(|fetched| {
        let (_, entry) = fetched.links.iter().find(|(owner, _)| owner.view() == name)?;
        Some((entry, fetched.stale))
    });
    links.max_by_key(|(entry, stale)| (!stale, entry.requested()))
}
