//! Putting a changed configuration in force without a restart.

use std::sync::Arc;

use anyhow::Context;
use tokio::signal::unix::Signal;
use tracing::{error, info, warn};

use super::running::Daemon;
use super::shared_cache;
use crate::admin::Event;
use crate::admin::protocol::Reloaded;
use crate::config::{self, Config, Server};
use crate::discovery::Discovery;
use crate::listen::Access;
use crate::local::LocalData;

impl Daemon {
    /// Runs as a task of its own, so that a reload which hangs on a file cannot delay a stop.
    pub async fn reload_on(self: Arc<Self>, mut signal: Signal) {
        while signal.recv().await.is_some() {
            let daemon = self.clone();
            tokio::task::spawn_blocking(move || daemon.reload_and_log().ok()).await.ok();
        }
    }

    pub(super) fn reload_and_log(&self) -> anyhow::Result<Reloaded> {
        let result =
            self.apply_file().context("reload failed, and the old configuration stays in force");
        match &result {
            Ok(Reloaded { needs_restart, warnings }) => {
                warnings.iter().for_each(|warning| warn!("{warning}"));
                if !needs_restart.is_empty() {
                    warn!("a restart is needed to change {}", needs_restart.join(", "));
                }
                info!("reloaded");
                self.events.count(Event::Reloaded);
            }
            Err(error) => {
                error!("{error:#}");
                self.events.count(Event::ReloadFailed);
            }
        }
        result
    }

    /// Removes every zone, which frees the cache and ends all watches, probes and refreshes.
    pub fn remove_zones(&self) -> anyhow::Result<()> {
        let running = self.started_with.lock();
        self.resolver.fleet.stop();
        let config = Config::without_zones(running.clone());
        let registries = Discovery::registries(&config)?;
        self.follower.load(config, LocalData::default())?;
        self.discovery.configure(&self.resolver.routes(), registries, &self.probes);
        Ok(())
    }

    /// Everything that can fail comes before the first change.
    fn apply_file(&self) -> anyhow::Result<Reloaded> {
        let running = self.started_with.lock();
        let mut config =
            config::load_without_nameservers(self.options.config.as_deref(), &self.options.listen)?;
        // The encrypted listeners stay until a restart, even if the file no longer has them.
        config.server.identity = config.server.identity.or_else(|| running.identity.clone());
        let access = Access::new(&config.server)?;
        let redis = shared_cache::server(&config, &self.resolver)?;
        let registries = Discovery::registries(&config)?;
        config::tls::check_upstreams(&config)?;
        let local = LocalData::load(&config, &self.resolver.routes().local)?;
        let (server, mut warnings) = (config.server.clone(), config.warnings.clone());
        warnings.extend(local.warnings().cloned());
        warnings.extend(self.follower.load(config, local)?);
        self.file_thread.wake();
        self.resolver.fleet.set_server(redis);
        self.listening.access.store(Arc::new(access));
        self.discovery.configure(&self.resolver.routes(), registries, &self.probes);
        self.log.set_level(server.log_level);
        Ok(Reloaded { needs_restart: needs_restart(&running, &server), warnings })
    }
}

fn needs_restart(old: &Server, new: &Server) -> Vec<String> {
    let differs =
        |when_present| !old.listeners_of_key(when_present).eq(new.listeners_of_key(when_present));
    let changes = [
        ("listen", differs(false)),
        ("listen-when-present", differs(true)),
        ("listen-tls", old.listen_tls != new.listen_tls),
        ("listen-https", old.listen_https != new.listen_https),
        ("threads", old.threads != new.threads),
        ("state-file", old.state_file != new.state_file),
        ("control-socket", old.control_socket.at != new.control_socket.at),
        ("metrics-listen", old.metrics_listen != new.metrics_listen),
        ("log-format", old.log_format != new.log_format),
    ];
    changes.into_iter().filter(|(_, changed)| *changed).map(|(key, _)| key.to_owned()).collect()
}
