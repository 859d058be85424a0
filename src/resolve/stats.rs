//! How each query ended, for metrics and logs.

use std::sync::atomic::{AtomicBool, AtomicI64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use strum::{IntoStaticStr, VariantArray};
use tracing::{info, warn};

use super::Cause;
use crate::base::clock::Time;
use crate::base::counters::{Histogram, Tally};
use crate::upstream::FailureKind;
use crate::wire::{ExtendedError, Name, Question, Rcode, Rejection};

/// Bucket bounds, in milliseconds.
const LATENCIES: &[u64] = &[0, 1, 5, 10, 25, 50, 100, 250, 500, 600, 1000, 2000, 4000, 10_000];
const AGES: &[u64] =
    &[1000, 10_000, 60_000, 300_000, 900_000, 1_800_000, 3_600_000, 21_600_000, 86_400_000];

/// One zone's counts.
pub struct Stats {
    pub outcomes: Tally<Outcome>,
    pub stale: Tally<StaleReason>,
    pub refreshes: Tally<Cause>,
    pub failures: Tally<FailureKind>,
    pub shed: Tally<Shed>,
    /// Of the clients that waited at all.
    pub client_wait: Histogram,
    pub upstream_latency: Histogram,
    pub stale_age: Histogram,
    pub(super) outage: OutageLog,
}

impl Default for Stats {
    fn default() -> Self {
        Self {
            outcomes: Tally::default(),
            stale: Tally::default(),
            refreshes: Tally::default(),
            failures: Tally::default(),
            shed: Tally::default(),
            client_wait: Histogram::new(LATENCIES),
            upstream_latency: Histogram::new(&LATENCIES[1..]),
            stale_age: Histogram::new(AGES),
            outage: OutageLog::default(),
        }
    }
}

/// How a query of a zone ended.
#[derive(Debug, Clone, Copy, PartialEq, VariantArray, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Outcome {
    Hit,
    /// Fresh, after a wait for upstream.
    Miss,
    Stale,
    Failure,
}

#[derive(Debug, Clone, Copy, PartialEq, VariantArray, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum StaleReason {
    /// The refresh outlasted the client timeout.
    Timeout,
    /// The refresh failed, now or within its hold.
    Failure,
    /// Every upstream of the zone is down.
    Down,
    Overloaded,
    /// Upstream marked its own answer as stale.
    Upstream,
    /// The client timeout is 0.
    NoWait,
}

/// Work of a zone that a limit turned away.
#[derive(Debug, Clone, Copy, PartialEq, VariantArray, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Shed {
    Refresh,
    WaitingClient,
    ConnectionQuery,
    Hold,
    KeepWarm,
    Watch,
    Probe,
}

/// Why a query was dealt with outside any zone.
#[derive(Debug, Clone, Copy, PartialEq, VariantArray, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Unresolved {
    Localhost,
    /// A response, or too short to be a query.
    Ignored,
    Denied,
    Malformed,
    Opcode,
    EdnsVersion,
    Unsupported,
    Unrouted,
    /// RD was clear, and nothing fresh is held.
    NotCached,
    /// One of our own probes.
    Loop,
}

impl From<Rejection> for Unresolved {
    fn from(rejection: Rejection) -> Self {
        match rejection {
            Rejection::Malformed => Self::Malformed,
            Rejection::Opcode => Self::Opcode,
            Rejection::EdnsVersion => Self::EdnsVersion,
            Rejection::Unsupported => Self::Unsupported,
        }
    }
}

impl Unresolved {
    pub(super) fn reply(self) -> (Rcode, Option<ExtendedError<'static>>) {
        let refused = |code, text| (Rcode::REFUSED, Some(ExtendedError { code, text }));
        match self {
            Self::Localhost | Self::Ignored => (Rcode::NOERROR, None),
            Self::Malformed => (Rcode::FORMERR, None),
            Self::Opcode => (Rcode::NOTIMP, None),
            Self::EdnsVersion => (Rcode::BADVERS, None),
            // No text: a reply to a stranger should be little larger than the query.
            Self::Denied => refused(ExtendedError::PROHIBITED, &""),
            Self::Unsupported => refused(ExtendedError::NOT_SUPPORTED, &""),
            Self::Unrouted => {
                refused(ExtendedError::NOT_AUTHORITATIVE, &"no zone serves this name")
            }
            Self::NotCached => {
                refused(ExtendedError::NOT_AUTHORITATIVE, &"not cached, and RD is clear")
            }
            Self::Loop => refused(ExtendedError::OTHER, &"forwarding loop"),
        }
    }
}

/// Logs one line when a zone starts serving stale, and one when it recovers.
#[derive(Default)]
pub(super) struct OutageLog {
    serving_stale: AtomicBool,
    /// To the second, so that stale answers seldom write it.
    last_stale: AtomicI64,
    /// The question that began it.
    witness: Mutex<Option<Question>>,
}

impl OutageLog {
    /// Healthy names beside a failing one are no recovery, until nothing has been stale for this long.
    const QUIET: Duration = Duration::from_secs(5);

    pub fn served_stale(
        &self,
        zone: &Name,
        question: impl FnOnce() -> Question,
        reason: StaleReason,
        now: Time,
    ) {
        if Time(self.last_stale.load(Relaxed)) + Duration::from_secs(1) < now {
            self.last_stale.store(now.0, Relaxed);
        }
        if !self.serving_stale.load(Relaxed) && !self.serving_stale.swap(true, Relaxed) {
            let question = question();
            warn!(%zone, first = %question, reason = <&str>::from(reason), "serving stale answers");
            *self.witness.lock() = Some(question);
        }
    }

    pub fn answered(
        &self,
        zone: &Name,
        question: &Question,
        in_time: impl FnOnce() -> bool,
        now: Time,
    ) {
        if !self.serving_stale.load(Relaxed) || !in_time() {
            return;
        }
        let quiet = Time(self.last_stale.load(Relaxed)) + Self::QUIET < now;
        if (quiet || self.witness.lock().as_ref() == Some(question))
            && self.serving_stale.swap(false, Relaxed)
        {
            info!(%zone, "recovered: answers are fresh again");
        }
    }
}
