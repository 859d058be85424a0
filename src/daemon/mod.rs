//! The resolver as a process: start-up, signals and shutdown.
//!
//! This module builds the other parts from the configuration and connects them. The main thread
//! then handles signals, metrics, watches and probes, while `workers` answer the queries.

mod descriptors;
mod log;
mod reload;
mod running;
mod runtime;
mod state;
mod workers;

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use sd_notify::NotifyState;
use tokio::signal::unix::{SignalKind, signal};
use tokio::task::JoinSet;
use tracing::{info, warn};

use crate::admin::control::{self, ControlSocket};
use crate::admin::{Admin, Event, Process, http, protocol};
use crate::answer::Resolver;
use crate::base::accept::Connections;
use crate::base::clock::Clock;
use crate::base::counters::Tally;
use crate::config::{self, Config};
use crate::discovery::{Discovery, TcpConnect};
use crate::listen::{self, Access, ListenState};
use crate::upstream::Network;

use descriptors::Descriptors;
use log::Log;
use running::Daemon;
use state::StateFile;
use workers::Workers;

/// Longer than any client without a fallback waits.
const DRAIN_TIMEOUT: Duration = Duration::from_millis(3600);

/// Runs until SIGTERM or SIGINT, or until a part of the resolver fails.
pub fn run(path: Option<&Path>, listen: &[SocketAddr]) -> anyhow::Result<()> {
    runtime::abort_on_panic();
    let runtime = runtime::build()?;
    let result = runtime.block_on(serve(path, listen));
    // A command that is still streaming to a slow reader must not hold up the exit.
    runtime.shutdown_background();
    result
}

async fn serve(path: Option<&Path>, listen: &[SocketAddr]) -> anyhow::Result<()> {
    // These come first, since each signal kills the process until it has a handler.
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let hangup = signal(SignalKind::hangup())?;
    let _file_too_large = signal(SignalKind::from_raw(libc::SIGXFSZ))?;

    let mut tasks = JoinSet::new();
    let daemon = Daemon::start(path, listen, &mut tasks)?;
    tasks.spawn(daemon.clone().reload_on(hangup));
    let failure = tokio::select! {
            _ = terminate.recv() => None,
            _ = interrupt.recv() => None,
            error = daemon.workers.failure() => Some(error),
            Some(_) = tasks.join_next() => Some(anyhow::anyhow!("a background task has ended")),
    };
    daemon.stop(tasks).await;
    failure.map_or(Ok(()), Err)
}

impl Daemon {
    fn start(
        path: Option<&Path>,
        listen: &[SocketAddr],
        tasks: &mut JoinSet<()>,
    ) -> anyhow::Result<Arc<Self>> {
        let config = config::load(path, listen)?;
        let Config { server, warnings, .. } = &config;
        let events = Arc::<Tally<Event>>::default();
        let log = Log::start(server, events.clone())?;
        warnings.iter().for_each(|warning| warn!("{warning}"));

        let descriptors = Descriptors::claim();
        let resolver = Arc::new(Resolver::new(Clock::Boot));
        let network = Network::new(descriptors.upstream_sockets);
        let listening =
            ListenState::new(resolver.clone(), Access::new(server)?, descriptors.connections);
        let registries = Discovery::registries(&config)?;
        resolver.configure(&config, &network)?;

        // The sockets come before the state file. Queries then queue while it loads, and a second
        // daemon fails here, before it can touch the file.
        let listeners = listen::bind(server)?;
        let metrics = server.metrics_listen.map(listen::bind_tcp).transpose()?;
        let control = match ControlSocket::bind(&server.control_socket.at) {
            Err(error) if server.control_socket.required => return Err(error),
            bound => bound
                .inspect_err(|error| {
                    warn!("{error:#}; control commands will not reach this daemon")
                })
                .ok(),
        };
        let state = server
            .state_file
            .as_deref()
            .map(|path| StateFile::open(path, &resolver, &events))
            .transpose()?;

        let addresses = listeners
            .iter()
            .take(1)
            .flatten()
            .map(|each| format!("{}://{}", each.protocol, each.addr));
        let addresses = Vec::from_iter(addresses).join(" ");
        let daemon = Arc::new(Self {
            path: path.map(Path::to_owned),
            listen: listen.to_vec(),
            started_with: Mutex::new(server.clone()),
            required_addrs: required_addrs(server),
            discovery: Arc::default(),
            probes: Arc::new(TcpConnect),
            workers: Workers::start(&listening, listeners)?,
            resolver,
            network,
            listening,
            state,
            log,
            events,
        });
        daemon.discovery.configure(&daemon.resolver.routes(), registries, &daemon.probes);
        daemon.spawn_tasks(control, metrics, tasks)?;
        info!(
            version = env!("CARGO_PKG_VERSION"),
            threads = server.threads,
            "listening on {addresses}"
        );
        notify(NotifyState::Ready);
        Ok(daemon)
    }

    fn spawn_tasks(
        self: &Arc<Self>,
        control: Option<ControlSocket>,
        metrics: Option<std::net::TcpListener>,
        tasks: &mut JoinSet<()>,
    ) -> std::io::Result<()> {
        let operators = Connections::new("control", control::MAX_CONNECTIONS, usize::MAX);
        let scrapers =
            Connections::new("metrics", http::MAX_CONNECTIONS, http::MAX_CONNECTIONS / 2);
        let admin = Arc::new(Admin {
            resolver: self.resolver.clone(),
            discovery: self.discovery.clone(),
            process: self.clone(),
            started: self.resolver.clock.now(),
            connections: [
                &self.listening.clients,
                &self.listening.strangers,
                &operators,
                &scrapers,
            ]
            .map(Arc::clone)
            .into(),
            unsent: self.listening.unsent.clone(),
            events: self.events.clone(),
        });
        if let Some(control) = control {
            tasks.spawn(control.serve(admin.clone(), operators));
        }
        if let Some(metrics) = metrics {
            tasks.spawn(http::serve(metrics.try_into()?, admin, scrapers));
        }
        if let Some(state) = &self.state {
            tasks.spawn(state.clone().save_regularly());
        }
        if let Some(deadline) = sd_notify::watchdog_enabled() {
            tasks.spawn(self.clone().feed_watchdog(deadline));
        }
        Ok(())
    }

    async fn feed_watchdog(self: Arc<Self>, deadline: Duration) {
        loop {
            if self.workers.are_responsive().await {
                notify(NotifyState::Watchdog);
            }
            tokio::time::sleep(deadline / 4).await;
        }
    }

    /// Answers the queries that were taken, then saves the cache.
    async fn stop(&self, mut tasks: JoinSet<()>) {
        notify(NotifyState::Stopping);
        self.resolver.stop_waiting();
        self.listening.stop.cancel();
        self.listening.unfinished.close();
        tokio::time::timeout(DRAIN_TIMEOUT, self.listening.unfinished.wait()).await.ok();
        tasks.shutdown().await;
        if let Some(state) = &self.state {
            state.save();
        }
        info!("stopped");
        self.log.flush();
    }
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

    fn is_stopping(&self) -> bool {
        self.listening.stop.is_cancelled()
    }
}

fn required_addrs(server: &config::Server) -> Vec<SocketAddr> {
    let plain = server.listen.iter().filter(|wanted| wanted.required).map(|wanted| &wanted.at);
    plain.chain(&server.listen_tls).chain(&server.listen_https).copied().collect()
}

fn notify(state: NotifyState<'_>) {
    if let Err(error) = sd_notify::notify(&[state]) {
        warn!(%error, "cannot notify systemd");
    }
}
