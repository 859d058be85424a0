//! The parts of a running daemon, which start-up builds and a reload or a stop acts on.

use std::net::{SocketAddr, TcpListener};
use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::Mutex;

use super::follow::{FileThread, Follower};
use super::{log::Log, state::StateFile, workers::Workers};
use crate::admin::control::ControlSocket;
use crate::admin::{Event, Phase};
use crate::answer::Resolver;
use crate::base::counters::Tally;
use crate::config;
use crate::discovery::{Connect, Discovery};
use crate::listen::{Endpoint, ListenState};

/// What the command line says.
pub struct Options {
    pub config: Option<PathBuf>,
    pub listen: Vec<SocketAddr>,
    pub take_over: bool,
}

pub struct Daemon {
    pub options: Options,
    pub phase: Mutex<Phase>,
    /// The server keys as they were at start. Locked for the length of a reload.
    pub started_with: Mutex<config::Server>,
    /// The configured addresses of every transport, less those that it may do without.
    pub required_addrs: Vec<SocketAddr>,
    pub resolver: Arc<Resolver>,
    pub discovery: Arc<Discovery>,
    pub follower: Arc<Follower>,
    pub file_thread: FileThread,
    pub probes: Arc<dyn Connect>,
    pub listening: Arc<ListenState>,
    pub workers: Workers,
    pub state: Option<Arc<StateFile>>,
    pub log: Log,
    pub events: Arc<Tally<Event>>,
}

/// Every socket that the daemon listens on, kept so that it can be passed to a successor. The
/// workers and the metrics server have duplicates.
pub struct Sockets {
    pub dns: Vec<Endpoint>,
    pub metrics: Option<TcpListener>,
    /// It is last, and so is dropped last. A successor that finds it gone can bind the others.
    pub control: Option<ControlSocket>,
}
