//! The parts of a running daemon, which start-up builds and a reload or a stop acts on.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::Mutex;

use super::{log::Log, state::StateFile, workers::Workers};
use crate::admin::Event;
use crate::answer::Resolver;
use crate::base::counters::Tally;
use crate::config;
use crate::discovery::{Connect, Discovery};
use crate::listen::ListenState;
use crate::upstream::Network;

pub struct Daemon {
    /// `--config` and `--listen`, which a reload applies again.
    pub path: Option<PathBuf>,
    pub listen: Vec<SocketAddr>,
    /// The server keys as they were at start. Locked for the length of a reload.
    pub started_with: Mutex<config::Server>,
    /// The configured addresses of every transport, less those that it may do without.
    pub required_addrs: Vec<SocketAddr>,
    pub resolver: Arc<Resolver>,
    pub discovery: Arc<Discovery>,
    pub network: Network,
    pub probes: Arc<dyn Connect>,
    pub listening: Arc<ListenState>,
    pub workers: Workers,
    pub state: Option<Arc<StateFile>>,
    pub log: Log,
    pub events: Arc<Tally<Event>>,
}
