//! The resolver as a process, from its start to its stop.
//!
//! `start` builds the other parts from the configuration, and `workers` answer the queries. The
//! main thread, which runs this file, has the signals, commands, metrics, watches and probes. It
//! goes on until a signal leads to `stop`, or another daemon takes over (`take_over`). Meanwhile
//! `follow` keeps the zones in step with resolv.conf, the hosts files and host names.

mod descriptors;
mod follow;
mod log;
mod reload;
mod running;
mod runtime;
mod shared_cache;
mod start;
mod state;
mod stop;
mod systemd;
mod take_over;
mod workers;

use std::io;
use std::sync::Arc;

use anyhow::{Context, bail};
use futures_util::future::OptionFuture;
use sd_notify::NotifyState;
use tokio::signal::unix::{SignalKind, signal};
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use crate::admin::{Admin, control, http};
use crate::base::accept::Connections;
use running::{Daemon, Sockets};

pub use running::Options;

/// Runs until SIGTERM or SIGINT, or until a part of the resolver fails.
pub fn run(options: Options) -> anyhow::Result<()> {
    runtime::abort_on_panic();
    let runtime = runtime::build()?;
    let result = runtime.block_on(run_to_exit(options));
    // A command that is still streaming to a slow reader must not delay the exit.
    runtime.shutdown_background();
    result
}

/// Why a daemon that has not failed stops serving.
enum Ending {
    Signal,
    Replaced,
}

async fn run_to_exit(options: Options) -> anyhow::Result<()> {
    // These come first, since each signal kills the process until it has a handler.
    let stop = cancelled_by([SignalKind::terminate(), SignalKind::interrupt()])?;
    let hangup = signal(SignalKind::hangup())?;
    let _file_too_large = signal(SignalKind::from_raw(libc::SIGXFSZ))?;

    let (daemon, mut sockets) = start::start(options)?;
    let mut tasks = JoinSet::new();
    tasks.spawn(daemon.clone().reload_on(hangup));
    if let Some(state) = &daemon.state {
        tasks.spawn(state.clone().save_regularly());
        tasks.spawn(state.clone().save_upstreams_on_change());
    }
    if let Some(deadline) = sd_notify::watchdog_enabled() {
        tokio::spawn(systemd::feed_watchdog(daemon.clone(), deadline));
    }
    systemd::notify(NotifyState::Ready);

    let ending = serve(&daemon, &mut sockets, &mut tasks, &stop).await;
    if let Ok(Ending::Replaced) = ending {
        sockets.control.take().into_iter().for_each(|mut control| control.owns_file = false);
        (sockets.dns, sockets.metrics) = (Vec::new(), None);
        tasks.shutdown().await;
        daemon.retire(&stop).await;
    }
    daemon.stop().await;
    tasks.shutdown().await;
    drop(sockets);
    daemon.log.flush();
    ending.map(drop)
}

/// Serves the metrics and the control socket, and watches for the failure of any part.
async fn serve(
    daemon: &Arc<Daemon>,
    sockets: &mut Sockets,
    tasks: &mut JoinSet<()>,
    stop: &CancellationToken,
) -> anyhow::Result<Ending> {
    let operators = Connections::new("control", control::MAX_CONNECTIONS, usize::MAX);
    let scrapers = Connections::new("metrics", http::MAX_CONNECTIONS, http::MAX_CONNECTIONS / 2);
    let connections =
        [&daemon.listening.clients, &daemon.listening.strangers, &operators, &scrapers];
    let admin = Arc::new(Admin {
        resolver: daemon.resolver.clone(),
        discovery: daemon.discovery.clone(),
        process: daemon.clone(),
        started: daemon.resolver.clock.now(),
        connections: connections.map(Arc::clone).into(),
        unsent: daemon.listening.unsent.clone(),
        events: daemon.events.clone(),
    });
    if let Some(metrics) = &sockets.metrics {
        tasks.spawn(http::serve(metrics.try_clone()?.try_into()?, admin.clone(), scrapers));
    }
    loop {
        let commands = sockets.control.as_mut().map(|control| control.serve(&admin, &operators));
        let successor = tokio::select! {
            () = stop.cancelled() => return Ok(Ending::Signal),
            error = daemon.workers.failure() => return Err(error),
            Some(_) = tasks.join_next() => bail!("a background task has ended"),
            Some(asked) = OptionFuture::from(commands) => asked.context("the control socket failed")?,
        };
        if daemon.hand_over(successor, sockets, stop).await {
            return Ok(Ending::Replaced);
        }
    }
}

fn cancelled_by(signals: [SignalKind; 2]) -> io::Result<CancellationToken> {
    let token = CancellationToken::new();
    for kind in signals {
        let (mut signal, token) = (signal(kind)?, token.clone());
        tokio::spawn(async move {
            signal.recv().await;
            token.cancel();
        });
    }
    Ok(token)
}
