//! Tells systemd how the daemon is doing. Without systemd, none of this has any effect.

use std::sync::Arc;
use std::time::Duration;

use sd_notify::NotifyState;
use tracing::warn;

use super::running::Daemon;

pub fn notify(state: NotifyState<'_>) {
    if let Err(error) = sd_notify::notify(&[state]) {
        warn!(%error, "cannot notify systemd");
    }
}

/// systemd restarts the daemon if a worker is stuck for longer than `deadline`.
pub async fn feed_watchdog(daemon: Arc<Daemon>, deadline: Duration) {
    loop {
        if daemon.workers.are_responsive().await {
            notify(NotifyState::Watchdog);
        }
        tokio::time::sleep(deadline / 4).await;
    }
}
