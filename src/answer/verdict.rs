//! The second step of a lookup: whether a client gets the chain now, waits, or fails.

use std::time::Duration;

use super::stats::StaleReason;
use super::walk::{Chain, End, Link, LinkState};
use super::zone::Zone;
use crate::base::clock::Time;
use crate::refresh::{Cause, MAX_ALIASES, RefreshFailure};
use crate::upstream::Failure;
use crate::wire::Question;

/// How long a client with nothing to fall back on waits. Stubs give up after 5 s.
const MAX_WAIT: Duration = Duration::from_millis(3500);

/// The least time that a client waits before it gets another type's alias or denial.
const MIN_WAIT_FOR_OWN_TYPE: Duration = Duration::from_millis(500);

pub enum Verdict {
    Fresh,
    /// The chain is whole, and some link of it is stale.
    Stale(Staleness),
    /// Look again when a refresh ends, or at this time.
    Wait(Time),
    Fail(ChainFailure),
}

/// Why the first stale link of a chain is served.
pub struct Staleness {
    pub index: usize,
    pub reason: StaleReason,
    pub failure: Option<Failure>,
}

/// Why there is no chain to give.
#[derive(Debug, Clone, thiserror::Error)]
pub enum ChainFailure {
    #[error("{}", .0.failure)]
    Refresh(RefreshFailure),
    #[error("every upstream is down")]
    Down,
    #[error("no zone serves the alias's target")]
    Unrouted,
    #[error("the aliases loop, or are more than {MAX_ALIASES}")]
    TooLong,
}

impl ChainFailure {
    /// Whether upstream is the cause, and not this resolver or the data.
    pub fn is_outage(&self) -> bool {
        match self {
            Self::Refresh(refresh) => {
                !matches!(refresh.failure, Failure::Overloaded | Failure::Loop)
            }
            Self::Down => true,
            Self::Unrouted | Self::TooLong => false,
        }
    }
}

/// How the refresh of a link stands.
pub enum RefreshState {
    /// Under way since this time.
    Running(Time),
    Failed(RefreshFailure),
    /// It succeeded, but its reply said nothing that completes the chain.
    FinishedWithoutData,
}

impl Chain<'_> {
    /// Decides for a client that `arrived` earlier or now. `refresh` is called for every link that
    /// is not fresh, so that all of them share the one wait.
    pub fn verdict(
        &self,
        arrived: Time,
        now: Time,
        mut refresh: impl FnMut(&Zone, Question, Cause) -> RefreshState,
    ) -> Verdict {
        let (mut stale, mut running, mut timeout) = (None, false, now);
        for (index, link) in self.links.iter().enumerate() {
            let Some(zone) = link.zone else { continue };
            let (reason, failure) = match link.state {
                LinkState::Fresh { .. } => continue,
                LinkState::StaleAtUpstream { no_leader: false } => (StaleReason::Upstream, None),
                LinkState::StaleAtUpstream { no_leader: true } => {
                    (StaleReason::NoLeader, Some(Failure::NoLeader))
                }
                LinkState::Stale { .. } => {
                    let question = self.question(index);
                    let is_own =
                        (link.entry.qtype, link.entry.dnssec) == (question.qtype, question.dnssec);
                    let outage = self.outage(zone, link, &question, now);
                    let state =
                        refresh(zone, question, outage.map_or(Cause::Stale, |_| Cause::Outage));
                    running |= matches!(state, RefreshState::Running(_));
                    match (outage, state) {
                        (Some(outage), _) => (outage, None),
                        (None, RefreshState::Running(started)) => {
                            let began = started.min(arrived);
                            let wait = self.wait_for(zone, link, now.since(began));
                            timeout = timeout.max(began + wait);
                            // The reply to this link's own question will probably bring the links
                            // after it, so those are not asked for yet.
                            if !is_own && now < timeout {
                                return Verdict::Wait(timeout);
                            }
                            (
                                if wait.is_zero() {
                                    StaleReason::NoWait
                                } else {
                                    StaleReason::Timeout
                                },
                                None,
                            )
                        }
                        (None, RefreshState::Failed(RefreshFailure { failure, .. })) => {
                            (reason_for(&failure), Some(failure))
                        }
                        (None, RefreshState::FinishedWithoutData) => (StaleReason::Failure, None),
                    }
                }
            };
            stale = stale.or(Some(Staleness { index, reason, failure }));
        }

        let (zone, index) = match (self.end, self.links.last().and_then(|last| last.zone)) {
            (End::Whole | End::TooLong, _) if now < timeout => return Verdict::Wait(timeout),
            (End::Whole, _) => return stale.map_or(Verdict::Fresh, Verdict::Stale),
            (End::TooLong, _) => return Verdict::Fail(ChainFailure::TooLong),
            (End::Missing(zone), _) => (zone, self.links.len()),
            // Only the upstream of the last alias can say more, in reply to that alias.
            (End::Unrouted, Some(zone)) => (zone, self.links.len() - 1),
            (End::Unrouted, None) => return Verdict::Fail(ChainFailure::Unrouted),
        };
        let down = zone.refresher.context.load().upstreams.all_down(now);
        let failure = match refresh(
            zone,
            self.question(index),
            if down { Cause::Outage } else { Cause::Miss },
        ) {
            RefreshState::Failed(failure) if !down || failure.failure != Failure::Overloaded => {
                ChainFailure::Refresh(failure)
            }
            RefreshState::FinishedWithoutData => ChainFailure::Unrouted,
            _ if down => ChainFailure::Down,
            _ => {
                running = true;
                ChainFailure::Refresh(Failure::Timeout.into())
            }
        };
        // Even a late refresh of an alias may yet lead somewhere that has an answer.
        let until = if down { timeout } else { arrived + MAX_WAIT };
        if running && now < until { Verdict::Wait(until) } else { Verdict::Fail(failure) }
    }

    /// The verdict for a client that cannot wait. It is judged as if its refreshes had failed.
    pub fn verdict_without_waiting(&self, now: Time) -> Verdict {
        self.verdict(now, now, |_, _, _| RefreshState::Failed(Failure::Overloaded.into()))
    }

    /// Why there is no point in waiting for the refresh of a stale `link`, if there is none.
    fn outage(
        &self,
        zone: &Zone,
        link: &Link<'_>,
        question: &Question,
        now: Time,
    ) -> Option<StaleReason> {
        let context = zone.refresher.context.load();
        if context.upstreams.all_down(now) {
            return Some(StaleReason::Down);
        }
        (link.entry.qtype == question.qtype && zone.refresher.is_slow(&question.name, now))
            .then_some(StaleReason::Slow)
    }

    /// How long the refresh of a stale `link` is waited for, of which `waited` has passed.
    fn wait_for(&self, zone: &Zone, link: &Link<'_>, waited: Duration) -> Duration {
        let context = zone.refresher.context.load();
        if link.entry.qtype == self.question.qtype {
            return context.client_timeout();
        }
        // Another type's alias or denial may well be wrong for this one. So it is a fallback in an
        // outage only, and not while upstream is answering other queries.
        let wait = context.client_timeout().max(MIN_WAIT_FOR_OWN_TYPE);
        if waited < wait || context.upstreams.all_silent() { wait } else { MAX_WAIT }
    }
}

fn reason_for(failure: &Failure) -> StaleReason {
    match failure {
        Failure::Overloaded => StaleReason::Overloaded,
        Failure::Doubted(_) => StaleReason::Doubted,
        Failure::Disputed => StaleReason::Disputed,
        _ => StaleReason::Failure,
    }
}
