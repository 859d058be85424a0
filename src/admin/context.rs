//! What the commands and the metrics are given to work with.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use futures_util::future::BoxFuture;

use super::protocol::Reloaded;
use crate::answer::Resolver;
use crate::base::accept::Connections;
use crate::base::clock::Time;
use crate::base::counters::Tally;
use crate::discovery::Discovery;

/// The running daemon, as the control socket and the metrics see it.
pub struct Admin {
    pub resolver: Arc<Resolver>,
    pub discovery: Arc<Discovery>,
    pub process: Arc<dyn Process>,
    pub started: Time,
    pub connections: Vec<Arc<Connections>>,
    /// UDP replies that the kernel would not take.
    pub unsent: Arc<AtomicU64>,
    pub events: Arc<Tally<Event>>,
}

/// What only the daemon can do. It is a trait because the daemon is a layer above this one.
pub trait Process: Send + Sync {
    /// Blocks until the new configuration is in force.
    fn reload(&self) -> anyhow::Result<Reloaded>;

    /// Reports that entries were removed. They must not come back from an older state file.
    fn flushed(&self);

    /// Fails with the reason if queries cannot reach the process, or it cannot answer them.
    fn check_health(&self) -> BoxFuture<'_, anyhow::Result<()>>;

    /// Whether the zone `.` has upstreams that resolv.conf no longer lists.
    fn keeps_nameservers(&self) -> bool;

    fn phase(&self) -> Phase;
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Phase {
    Serving,
    /// Another daemon has taken over.
    Replaced,
    Stopping,
}

/// Things that happen to the process as a whole.
#[derive(Debug, Clone, Copy, PartialEq, strum::VariantArray)]
pub enum Event {
    Reloaded,
    ReloadFailed,
    Saved,
    SaveFailed,
    LogLineDropped,
}
