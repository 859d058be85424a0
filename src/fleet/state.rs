//! What the zones and the shared cache's thread have in common.

use std::sync::atomic::AtomicU64;

use parking_lot::Mutex;
use strum::{IntoStaticStr, VariantArray};
use tokio::sync::Notify;

use super::health::{Health, Operation};
use super::pacer::Pacer;
use super::value::Ignored;
use crate::base::clock::Clock;
use crate::base::counters::Tally;

/// No lock here is kept across a request, so a frozen server blocks no other thread.
pub struct State {
    pub clock: Clock,
    pub health: Mutex<Health>,
    pub pacer: Mutex<Pacer>,
    pub reads_queued: Notify,
    pub writes_queued: Notify,
    pub stats: Stats,
}

impl State {
    pub fn new(clock: Clock) -> Self {
        let (pacer, reads_queued, writes_queued, stats) = Default::default();
        let health = Mutex::new(Health::new(clock.now()));
        Self { clock, health, pacer, reads_queued, writes_queued, stats }
    }
}

#[derive(Default)]
pub struct Stats {
    pub requests: Tally<Operation>,
    pub failures: Tally<Operation>,
    pub reads: Tally<ReadResult>,
    pub writes: Tally<WriteResult>,
    pub ignored: Tally<Ignored>,
    /// Stale answers with a link from the fleet.
    pub answers: AtomicU64,
}

/// What came of wanting the fleet's answers for one name.
#[derive(Debug, Clone, Copy, PartialEq, VariantArray, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum ReadResult {
    /// The fleet had something more recent than this host, and it was cached.
    Taken,
    NothingNewer,
    Failed,
    /// Too many reads were queued.
    Shed,
}

/// What came of wanting to write one name.
#[derive(Debug, Clone, Copy, PartialEq, VariantArray, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum WriteResult {
    Sent,
    /// Too many changes were queued, so it is left to the next renewal.
    Shed,
}
