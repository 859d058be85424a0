//! Whether a client gets a chain now, waits, or fails.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use super::chain::{Chain, End, MAX_ALIASES, State};
use super::refreshes::Refusal;
use super::{Cause, StaleReason, Zone};
use crate::base::clock::Time;
use crate::upstream::Failure;
use crate::wire::{ExtendedError, Question};

/// How long a client with nothing to fall back on waits. Stubs give up after 5 s.
const PATIENCE: Duration = Duration::from_millis(3500);

pub enum Verdict {
    Fresh,
    /// The chain is whole, and the link at this index is the first that is stale.
    Stale(usize, StaleReason),
    /// Look again when a refresh ends, or at this time.
    Wait(Time),
    Fail(Fault),
}

/// Why there is no chain to give.
#[derive(Debug, Clone)]
pub enum Fault {
    Upstream(Refusal),
    Unrouted,
    TooLong,
}

/// How the refresh of a link stands.
pub enum Standing {
    /// Under way since this time.
    Running(Time),
    Failed(Refusal),
    /// It has ended well, and the link is still not to be had.
    Fruitless,
}

impl Chain<'_> {
    /// Decides for a client that `arrived` earlier or now. `refresh` is called for every link that
    /// is not fresh, so that all of them share the one wait.
    pub fn verdict(
        &self,
        arrived: Time,
        now: Time,
        mut refresh: impl FnMut(&Arc<Zone>, Question, Cause) -> Standing,
    ) -> Verdict {
        let (mut stale, mut running, mut timeout) = (None, false, now);
        for (index, link) in self.links.iter().enumerate() {
            let reason = match link.state {
                State::Fresh { .. } => continue,
                State::Relayed => StaleReason::Upstream,
                State::Stale { .. } => {
                    let down = link.zone.upstreams.all_down(now);
                    let cause = if down { Cause::Outage } else { Cause::Expiry };
                    let standing = refresh(link.zone, self.question(index), cause);
                    running |= matches!(standing, Standing::Running(_));
                    match standing {
                        _ if down => StaleReason::Down,
                        Standing::Running(started) => {
                            let wait = link.zone.client_timeout(&link.zone.config.load().policy);
                            timeout = timeout.max(started.min(arrived) + wait);
                            if wait.is_zero() { StaleReason::NoWait } else { StaleReason::Timeout }
                        }
                        Standing::Failed(Refusal { failure: Failure::Overloaded, .. }) => {
                            StaleReason::Overloaded
                        }
                        Standing::Failed(_) | Standing::Fruitless => StaleReason::Failure,
                    }
                }
            };
            stale = stale.or(Some((index, reason)));
        }

        let last = self.links.last().map(|last| (last.zone, self.links.len() - 1));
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
        let fault =
            match wanted.map(|(zone, index)| refresh(zone, self.question(index), Cause::Miss)) {
                None => Fault::TooLong,
                Some(Standing::Fruitless) => Fault::Unrouted,
                Some(Standing::Failed(refusal)) => Fault::Upstream(refusal),
                Some(Standing::Running(_)) => {
                    running = true;
                    Fault::Upstream(Refusal { failure: Failure::Timeout, held: false })
                }
            };
        // Even a late refresh of an alias may yet lead somewhere that has an answer.
        let until = match fault {
            Fault::TooLong => timeout,
            _ => arrived + PATIENCE,
        };
        if running && now < until { Verdict::Wait(until) } else { Verdict::Fail(fault) }
    }
}

impl Fault {
    pub fn note(&self) -> ExtendedError<'_> {
        let code = match self {
            Self::Upstream(refusal) if refusal.held => ExtendedError::CACHED_ERROR,
            Self::Upstream(refusal) => refusal.failure.code(),
            Self::Unrouted | Self::TooLong => ExtendedError::OTHER,
        };
        ExtendedError { code, text: self }
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Upstream(refusal) => refusal.failure.fmt(f),
            Self::Unrouted => f.write_str("no zone serves the alias's target"),
            Self::TooLong => write!(f, "the aliases loop, or are more than {MAX_ALIASES}"),
        }
    }
}
