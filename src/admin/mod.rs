//! What an operator can see and do: the control socket, and metrics over HTTP.

mod commands;
pub mod control;
mod entries;
pub mod http;
mod metrics;
pub mod protocol;
mod status;

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use futures_util::future::BoxFuture;

use crate::base::accept::Connections;
use crate::base::clock::Time;
use crate::base::counters::Tally;
use crate::discovery::Discovery;
use crate::resolve::Resolver;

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

/// What only the layers above can do.
pub trait Process: Send + Sync {
    /// Blocks until the new configuration is in force.
    fn reload(&self) -> anyhow::Result<protocol::Reloaded>;

    /// Entries were removed, and must not come back from an older state file.
    fn flushed(&self);

    /// Whether every worker thread is still taking turns.
    fn is_responsive(&self) -> BoxFuture<'_, bool>;

    fn is_stopping(&self) -> bool;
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
