//! The end of a daemon: on a signal, or after another one has taken over.
//!
//! Apart from the save, a stop takes at most the two timeouts here and the log's, which together
//! are under a second.

use std::sync::Arc;
use std::time::Duration;

use sd_notify::NotifyState;
use tokio::task::spawn_blocking;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tracing::{info, warn};

use super::running::Daemon;
use super::systemd;
use crate::admin::Phase;

/// How long clients that are waiting may still get upstream's answer.
const UPSTREAM_GRACE: Duration = Duration::from_millis(250);
/// How long connections get to take their last replies and close.
const CLOSE_TIMEOUT: Duration = Duration::from_millis(250);
const POLL_INTERVAL: Duration = Duration::from_millis(5);

impl Daemon {
    /// Answers every query that was taken, and saves the cache.
    pub async fn stop(&self) {
        systemd::notify(NotifyState::Stopping);
        *self.phase.lock() = Phase::Stopping;
        // Queries that are left in systemd's sockets wait for the next daemon, which can ask
        // upstream. Those in our own sockets would be lost, so we answer them until the end.
        self.listening.systemd.close();
        timeout(UPSTREAM_GRACE, self.until_no_client_waits()).await.ok();
        self.resolver.stop_waiting();
        if let Some(state) = &self.state {
            state.save();
        }
        // The shared cache's last writes go while the connections close.
        let resolver = self.resolver.clone();
        let sharing = spawn_blocking(move || resolver.fleet.stop());
        timeout(CLOSE_TIMEOUT, async { tokio::join!(self.close_listeners(), sharing) }).await.ok();
        info!("stopped");
    }

    /// Leaves new queries to the successor, finishes those that were taken, and idles until `stop`.
    ///
    /// The process does not exit by itself. Its supervisor would start it again, and it would take
    /// the sockets back.
    pub async fn retire(self: &Arc<Self>, stop: &CancellationToken) {
        *self.phase.lock() = Phase::Replaced;
        info!("another daemon has taken over; this one is idle until it is stopped");
        let wind_down = async {
            self.close_listeners().await;
            let daemon = self.clone();
            if let Ok(Err(error)) = spawn_blocking(move || daemon.remove_zones()).await {
                warn!("cannot free the cache: {error:#}");
            }
        };
        stop.run_until_cancelled(wind_down).await;
        stop.cancelled().await;
    }

    async fn close_listeners(&self) {
        let groups = [&self.listening.systemd, &self.listening.own];
        groups.iter().for_each(|group| group.close());
        for group in groups {
            group.finished().await;
        }
    }

    async fn until_no_client_waits(&self) {
        self.listening.systemd.finished().await;
        while self.resolver.routes().zones().iter().any(|zone| zone.waiting_clients() > 0) {
            sleep(POLL_INTERVAL).await;
        }
    }
}
