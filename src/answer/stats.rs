//! The read side's counts: how each query ended, for metrics and logs.

use std::sync::Arc;

use strum::{IntoStaticStr, VariantArray};

use crate::base::counters::{Histogram, Tally};
use crate::refresh::Shed;
use crate::wire::Rejection;

/// Bucket bounds, in milliseconds.
const WAITS: &[u64] = &[0, 1, 5, 10, 25, 50, 100, 250, 500, 600, 1000, 2000, 4000, 10_000];
const AGES: &[u64] =
    &[1000, 10_000, 60_000, 300_000, 900_000, 1_800_000, 3_600_000, 21_600_000, 86_400_000];

/// One zone's counts.
pub struct Stats {
    pub outcomes: Tally<Outcome>,
    pub stale: Tally<StaleReason>,
    /// The write side, the watches and the probes count here too.
    pub shed: Arc<Tally<Shed>>,
    /// Of the clients that waited at all.
    pub client_wait: Histogram,
    pub stale_age: Histogram,
}

impl Default for Stats {
    fn default() -> Self {
        let (outcomes, stale, shed) = Default::default();
        let [client_wait, stale_age] = [WAITS, AGES].map(Histogram::new);
        Self { outcomes, stale, shed, client_wait, stale_age }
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
    /// The zone's recent refreshes have all outlasted the client timeout.
    Slow,
    /// Upstream denied the name, and is not believed.
    Doubted,
    /// The replicas disagree, and nothing decides between them.
    Disputed,
    /// The watch says that the registry has no leader.
    NoLeader,
}

/// Why a query was dealt with outside any zone.
#[derive(Debug, Clone, Copy, PartialEq, VariantArray, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Unresolved {
    Localhost,
    /// Answered from hosts files, overrides or local zones alone.
    Local,
    /// A response, or too short to be a query.
    Ignored,
    Denied,
    Malformed,
    Opcode,
    EdnsVersion,
    Unsupported,
    Unrouted,
    /// RD was clear, and nothing fresh is cached.
    NotCached,
    /// One of our own health checks, which an upstream has forwarded back to us.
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
