//! The one path from a question to its reply. Every transport takes it, and a waiting client takes
//! it again each time it wakes.

use super::progress::Progress;
use super::reply::{Age, Responder};
use super::resolver::Resolver;
use super::stats::{Outcome, StaleReason, Unresolved};
use super::verdict::{Staleness, Verdict};
use super::walk::{Chain, LinkState, QuestionRef};
use super::zone::Zone;
use crate::base::clock::Time;
use crate::cache::{Freshness, Kind};
use crate::config::UnknownInOutage;
use crate::local::localhost;
use crate::refresh::Cause;
use crate::wire::{NameBuf, Rcode};

impl Resolver {
    /// Writes the reply, or starts what must be fetched and returns the latest time to look again.
    pub(super) fn lookup(
        &self,
        responder: &mut Responder<'_>,
        progress: &mut Progress,
        now: Time,
    ) -> Option<Time> {
        let query = responder.query;
        let name = NameBuf::from_wire(&query.question)?;
        let routes = self.routes.load();
        let mut chain = Chain::new(QuestionRef {
            name: name.view(),
            qtype: query.qtype,
            dnssec: query.dnssec(),
        });
        chain.walk(&routes, &progress.finished, now);
        let Some(zone) = chain.first_zone() else {
            return self.reply_locally(responder, &chain, now);
        };

        let verdict = if chain.is_fresh() {
            Verdict::Fresh
        } else if !query.recursion_desired() {
            return self.reply_without_zone(responder, Unresolved::NotCached);
        } else if chain.links.is_empty() && zone.upstreams().is_own_health_check(name.view()) {
            return self.reply_without_zone(responder, Unresolved::Loop);
        } else if self.stopping.is_cancelled() {
            chain.verdict_without_waiting(now)
        } else {
            progress.decide(&chain, zone, responder.client.may_wait, now)
        };
        if query.recursion_desired() {
            mark_used(&chain, progress.arrived, now);
        }
        let outcome = match verdict {
            Verdict::Wait(until) => return Some(until),
            Verdict::Fresh if progress.has_waited() => Outcome::Miss,
            Verdict::Fresh => Outcome::Hit,
            Verdict::Stale(Staleness { index, reason, .. }) => {
                count_stale(&chain, index, reason, now);
                Outcome::Stale
            }
            Verdict::Fail(_) => Outcome::Failure,
        };
        match &verdict {
            Verdict::Fail(failure) => {
                match stand_in(&chain, zone, now).filter(|_| failure.is_outage()) {
                    Some(rcode) => responder.deny(rcode, &zone.name, failure),
                    None => responder.fail(failure),
                }
            }
            Verdict::Stale(Staleness { failure, .. }) => responder.answer(
                &chain,
                self.vetoes.apply(&chain, now).as_ref(),
                outcome,
                failure.as_ref(),
            ),
            _ => responder.answer(&chain, self.vetoes.apply(&chain, now).as_ref(), outcome, None),
        }
        zone.stats.outcomes.count(outcome);
        if progress.has_waited() {
            zone.stats.client_wait.observe(now.since(progress.arrived));
        }
        None
    }

    /// Replies with a chain that came to no forwarded zone.
    fn reply_locally(
        &self,
        responder: &mut Responder<'_>,
        chain: &Chain<'_>,
        now: Time,
    ) -> Option<Time> {
        if chain.links.is_empty() {
            return self.reply_without_zone(responder, Unresolved::Unrouted);
        }
        let is_localhost = localhost::covers(chain.question.name);
        self.unresolved.count(if is_localhost { Unresolved::Localhost } else { Unresolved::Local });
        match chain.verdict_without_waiting(now) {
            Verdict::Fail(failure) => responder.fail(&failure),
            _ => responder.answer(chain, None, Outcome::Hit, None),
        }
        None
    }

    /// Always returns `None`, since there is nothing to wait for.
    pub(super) fn reply_without_zone<T>(
        &self,
        responder: &mut Responder<'_>,
        reason: Unresolved,
    ) -> Option<T> {
        self.unresolved.count(reason);
        responder.without_zone(reason);
        None
    }
}

/// The response code that `unknown-in-outage` puts in the place of SERVFAIL, if it applies.
pub(super) fn stand_in(chain: &Chain<'_>, zone: &Zone, now: Time) -> Option<Rcode> {
    let policy = &zone.config().policy;
    if policy.unknown_in_outage == UnknownInOutage::Servfail || !chain.links.is_empty() {
        return None;
    }
    // A stub that got NXDOMAIN for AAAA would throw away the address that it gets for A.
    let exists = zone.store.entries_of(chain.question.name).any(|entry| {
        entry.kind != Kind::NxDomain && entry.freshness(policy, now) != Freshness::Expired
    });
    Some(if exists { Rcode::NOERROR } else { Rcode::NXDOMAIN })
}

/// Marks each link as in use, and refreshes those that are near the end of their TTL.
fn mark_used(chain: &Chain<'_>, arrived: Time, now: Time) {
    for (index, link) in chain.links.iter().enumerate() {
        let Some(zone) = link.zone else { continue };
        link.entry.last_asked.advance(arrived);
        if link.state == (LinkState::Fresh { prefetch: true }) {
            zone.refresher.start(chain.question(index), Cause::Prefetch, now).ok();
        }
    }
}

/// Counts a stale answer in the zone of the link at `index`.
fn count_stale(chain: &Chain<'_>, index: usize, reason: StaleReason, now: Time) {
    let Some(zone) = chain.links[index].zone else { return };
    zone.stats.stale.count(reason);
    if let Age(Some(age)) = Age::of(chain) {
        zone.stats.stale_age.observe(age);
    }
    if reason == StaleReason::Timeout {
        zone.refresher.report_late(&chain.question(index), now);
    }
    // With a client timeout of 0, stale answers are routine and no sign of trouble.
    if reason != StaleReason::NoWait {
        let question = || chain.question(index);
        zone.refresher.outage_log.served_stale(&zone.name, question, reason.into(), now);
    }
}
