//! The second step of a lookup: whether a client gets the chain now, waits, or fails.

use std::time::Duration;

use super::stats::StaleReason;
use super::walk::{Chain, End, LinkState, QuestionRef};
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
    /// The chain is whole, and the link at this index is the first that is stale.
    Stale(usize, StaleReason),
    /// Look again when a refresh ends, or at this time.
    Wait(Time),
    Fail(ChainFailure),
}

/// Why there is no chain to give.
#[derive(Debug, Clone, thiserror::Error)]
pub enum ChainFailure {
    #[error("{}", .0.failure)]
    Refresh(RefreshFailure),
    #[error("no zone serves the alias's target")]
    Unrouted,
    #[error("the aliases loop, or are more than {MAX_ALIASES}")]
    TooLong,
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
            let reason = match link.state {
                LinkState::Fresh { .. } => continue,
                LinkState::StaleAtUpstream => StaleReason::Upstream,
                LinkState::Stale { .. } => {
                    let context = zone.refresher.context.load();
                    let down = context.upstreams.all_down(now);
                    let cause = if down { Cause::Outage } else { Cause::Stale };
                    let state = refresh(zone, self.question(index), cause);
                    running |= matches!(state, RefreshState::Running(_));
                    match state {
                        _ if down => StaleReason::Down,
                        RefreshState::Running(started) => {
                            let mut wait = context.client_timeout();
                            // Another type's alias or denial may well be wrong for this one. So it
                            // is a fallback in an outage only, and not when upstream is just slow.
                            if link.entry.qtype != self.question.qtype {
                                wait = wait.max(MIN_WAIT_FOR_OWN_TYPE);
                                if now >= started.min(arrived) + wait
                                    && !context.upstreams.all_silent()
                                {
                                    wait = MAX_WAIT;
                                }
                            }
                            timeout = timeout.max(started.min(arrived) + wait);
                            // The reply to this link's own question will probably bring the links
                            // after it, so those are not asked for yet.
                            let QuestionRef { qtype, dnssec, .. } = self.question;
                            if (link.entry.qtype, link.entry.dnssec) != (qtype, dnssec)
                                && now < timeout
                            {
                                return Verdict::Wait(timeout);
                            }
                            if wait.is_zero() { StaleReason::NoWait } else { StaleReason::Timeout }
                        }
                        RefreshState::Failed(RefreshFailure {
                            failure: Failure::Overloaded,
                            ..
                        }) => StaleReason::Overloaded,
                        RefreshState::Failed(_) | RefreshState::FinishedWithoutData => {
                            StaleReason::Failure
                        }
                    }
                }
            };
            stale = stale.or(Some((index, reason)));
        }

        let last = self.links.last().and_then(|last| Some((last.zone?, self.links.len() - 1)));
        let wanted = match self.end {
            End::Whole if now < timeout => return Verdict::Wait(timeout),
            End::Whole => {
                return stale
                    .map_or(Verdict::Fresh, |(index, reason)| Verdict::Stale(index, reason));
            }
            End::Missing(zone) => Some((zone, self.links.len())),
            // Only the upstream of the last alias can say more, in reply to that alias.
            End::Unrouted => last,
            End::TooLong => None,
        };
        let failure =
            match wanted.map(|(zone, index)| refresh(zone, self.question(index), Cause::Miss)) {
                None if matches!(self.end, End::Unrouted) => ChainFailure::Unrouted,
                None => ChainFailure::TooLong,
                Some(RefreshState::FinishedWithoutData) => ChainFailure::Unrouted,
                Some(RefreshState::Failed(failure)) => ChainFailure::Refresh(failure),
                Some(RefreshState::Running(_)) => {
                    running = true;
                    ChainFailure::Refresh(Failure::Timeout.into())
                }
            };
        // Even a late refresh of an alias may yet lead somewhere that has an answer.
        let until = match failure {
            ChainFailure::TooLong => timeout,
            _ => arrived + MAX_WAIT,
        };
        if running && now < until { Verdict::Wait(until) } else { Verdict::Fail(failure) }
    }

    /// The verdict for a client that cannot wait. It is judged as if its refreshes had failed.
    pub fn verdict_without_waiting(&self, now: Time) -> Verdict {
        self.verdict(now, now, |_, _, _| RefreshState::Failed(Failure::Overloaded.into()))
    }
}
