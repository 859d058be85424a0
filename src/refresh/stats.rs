//! The write side's counts, for metrics.

use strum::{IntoStaticStr, VariantArray};

use super::in_flight::Cause;
use crate::base::counters::{Histogram, Tally};
use crate::upstream::FailureKind;

/// Bucket bounds, in milliseconds.
const LATENCIES: &[u64] = &[1, 5, 10, 25, 50, 100, 250, 500, 600, 1000, 2000, 4000, 10_000];

pub struct RefreshStats {
    pub refreshes: Tally<Cause>,
    pub failures: Tally<FailureKind>,
    pub upstream_latency: Histogram,
}

impl Default for RefreshStats {
    fn default() -> Self {
        let (refreshes, failures) = Default::default();
        Self { refreshes, failures, upstream_latency: Histogram::new(LATENCIES) }
    }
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
