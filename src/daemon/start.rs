//! Builds the daemon's parts from the configuration, and connects them.

use std::net::SocketAddr;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use socket2::Socket;
use tracing::{info, warn};

use super::descriptors::Descriptors;
use super::follow::{FileThread, Follower};
use super::log::Log;
use super::running::{Daemon, Options, Sockets};
use super::shared_cache;
use super::state::StateFile;
use super::take_over::Predecessor;
use super::workers::Workers;
use crate::admin::control::ControlSocket;
use crate::admin::{Event, Phase, Process, protocol};
use crate::answer::Resolver;
use crate::base::clock::Clock;
use crate::base::counters::Tally;
use crate::config::{self};
use crate::discovery::{Discovery, TcpConnect};
use crate::listen::{self, Access, ListenState};
use crate::local::LocalData;
use crate::upstream::Network;

/// When this returns, the workers are answering queries.
pub fn start(options: Options) -> anyhow::Result<(Arc<Daemon>, Sockets)> {
    let config = config::load_without_nameservers(options.config.as_deref(), &options.listen)?;
    let server = &config.server.clone();
    let events = Arc::<Tally<Event>>::default();
    let log = Log::start(server, events.clone())?;
    let local = LocalData::load(&config, &LocalData::default())?;
    config.warnings.iter().chain(local.warnings()).for_each(|warning| warn!("{warning}"));

    let descriptors = Descriptors::claim();
    let resolver = Arc::new(Resolver::new(Clock::Boot));
    let network = Network::new(descriptors.upstream_sockets);
    let listening =
        ListenState::new(resolver.clone(), Access::new(server)?, descriptors.connections);
    let registries = Discovery::registries(&config)?;
    let redis = shared_cache::server(&config, &resolver)?;
    config::tls::check_upstreams(&config)?;
    let follower = Follower::new(resolver.clone(), network, server)?;

    let mut predecessor =
        if options.take_over { Predecessor::ask(&server.control_socket.at)? } else { None };
    // The sockets come before the state file. Queries then queue while it loads, and a second
    // daemon fails here, before it can touch the file.
    let mut sockets = open_sockets(server, predecessor.as_mut())?;
    let open = |path| StateFile::open(path, &resolver, follower.last_good(), &events);
    let state = server.state_file.as_deref().map(open).transpose()?;
    // The upstreams come before the entries, which are loaded for the upstreams that gave them.
    let last_good = predecessor.as_ref().and_then(Predecessor::last_good);
    let last_good = last_good.or_else(|| state.as_ref()?.load_upstreams());
    follower.resume(last_good.unwrap_or_default(), sockets.dns.iter().map(|each| each.addr));
    follower.load(config, local)?.iter().for_each(|warning| warn!("{warning}"));
    match &predecessor {
        Some(predecessor) => predecessor.copy_to(&resolver)?,
        None => state.iter().for_each(|state| state.load()),
    }

    resolver.fleet.set_server(redis);

    let daemon = Arc::new(Daemon {
        options,
        phase: Mutex::new(Phase::Serving),
        started_with: Mutex::new(server.clone()),
        required_addrs: required_addrs(server),
        discovery: Arc::default(),
        probes: Arc::new(TcpConnect),
        workers: Workers::start(server.threads, &listening, &sockets.dns)?,
        resolver,
        file_thread: FileThread::start(follower.clone())?,
        follower,
        listening,
        state,
        log,
        events,
    });
    daemon.discovery.configure(&daemon.resolver.routes(), registries, &daemon.probes);
    if let Some(predecessor) = predecessor {
        predecessor.release()?;
        sockets.control.iter_mut().for_each(|control| control.owns_file = true);
        // The predecessor's last save may be a minute old.
        daemon.state.iter().for_each(|state| state.save_soon());
    }
    let addresses = sockets.dns.iter().map(|each| format!("{}://{}", each.protocol, each.addr));
    let addresses = Vec::from_iter(addresses).join(" ");
    info!(
        version = env!("CARGO_PKG_VERSION"),
        threads = server.threads,
        "listening on {addresses}"
    );
    Ok((daemon, sockets))
}

/// A predecessor's sockets that the configuration no longer has are closed.
fn open_sockets(
    server: &config::Server,
    predecessor: Option<&mut Predecessor>,
) -> anyhow::Result<Sockets> {
    let mut offered = predecessor.map(|from| std::mem::take(&mut from.sockets)).unwrap_or_default();
    let dns = listen::bind(server, &mut offered)?;
    let metrics =
        server.metrics_listen.map(|addr| listen::bind_tcp(addr, &mut offered)).transpose()?;
    let path = &server.control_socket.at;
    let is_unix = |socket: &Socket| socket.local_addr().is_ok_and(|addr| addr.is_unix());
    let control = match offered.into_iter().find(is_unix) {
        Some(socket) => Some(ControlSocket::adopt(path, socket.into())?),
        None if server.control_socket.required => Some(ControlSocket::bind(path)?),
        None => ControlSocket::bind(path)
            .inspect_err(|error| warn!("{error:#}; control commands will not reach this daemon"))
            .ok(),
    };
    Ok(Sockets { dns, metrics, control })
}

fn required_addrs(server: &config::Server) -> Vec<SocketAddr> {
    let plain = server.listen.iter().filter(|wanted| wanted.required).map(|wanted| &wanted.at);
    plain.chain(&server.listen_tls).chain(&server.listen_https).copied().collect()
}

impl Process for Daemon {
    fn reload(&self) -> anyhow::Result<protocol::Reloaded> {
        self.reload_and_log()
    }

    fn flushed(&self) {
        self.state.iter().for_each(|state| state.save_soon());
    }

    fn check_health(&self) -> BoxFuture<'_, anyhow::Result<()>> {
        Box::pin(async {
            if let Some(addr) = self.required_addrs.iter().find(|&&addr| listen::is_missing(addr)) {
                anyhow::bail!("the host no longer has the listen address {}", addr.ip());
            }
            anyhow::ensure!(self.workers.are_responsive().await, "a worker thread is stuck");
            Ok(())
        })
    }

    fn keeps_nameservers(&self) -> bool {
        self.follower.keeps_nameservers()
    }

    fn phase(&self) -> Phase {
        *self.phase.lock()
    }
}
