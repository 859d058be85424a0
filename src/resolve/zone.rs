//! One zone as it runs. It lives across reloads for as long as its upstreams stay the same.

use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use arc_swap::{ArcSwap, ArcSwapOption};
use tokio::sync::{Semaphore, broadcast};

use super::refreshes::Refreshes;
use super::warm::Warm;
use super::{Dead, Routes, Stats};
use crate::base::clock::Clock;
use crate::cache::{Freshness, Selector, Store};
use crate::config::{self, ClientTimeout, Policy, Probe};
use crate::upstream::{Channel, Upstreams};
use crate::wire::Name;

/// Clients of one zone that may wait for upstream at once.
const MAX_WAITERS: usize = 4096;
const AUTO_TIMEOUT_MIN: Duration = Duration::from_millis(20);
const AUTO_TIMEOUT_MAX: Duration = Duration::from_millis(500);

pub struct Zone {
    pub name: Name,
    pub store: Store,
    pub upstreams: Upstreams,
    pub stats: Stats,
    /// The members that probes have found dead, if there are any.
    pub dead: ArcSwapOption<Dead>,
    pub clock: Clock,
    pub(super) config: ArcSwap<config::Zone>,
    pub(super) refreshes: Refreshes,
    pub(super) warm: Warm,
    pub(super) waiters: Arc<Semaphore>,
    pub(super) routes: Weak<ArcSwap<Routes>>,
    pub(super) stored: OnceLock<broadcast::Sender<Name>>,
}

impl Zone {
    pub(super) fn start(
        config: &config::Zone,
        channels: Vec<Arc<dyn Channel>>,
        bytes: u64,
        routes: &Arc<ArcSwap<Routes>>,
        clock: &Clock,
    ) -> Arc<Self> {
        Arc::new_cyclic(|zone| Self {
            name: Name::from(&config.name),
            store: Store::new(bytes, config.policy.discovery),
            upstreams: Upstreams::new(config, channels, clock.clone()),
            stats: Stats::default(),
            dead: ArcSwapOption::empty(),
            clock: clock.clone(),
            config: ArcSwap::from_pointee(config.clone()),
            refreshes: Refreshes::default(),
            warm: Warm::new(zone.clone()),
            waiters: Arc::new(Semaphore::new(MAX_WAITERS)),
            routes: Arc::downgrade(routes),
            stored: OnceLock::new(),
        })
    }

    pub fn config(&self) -> Arc<config::Zone> {
        self.config.load_full()
    }

    /// Its name as the configuration spells it, for reports and metrics.
    pub fn label(&self) -> String {
        let name = self.name.to_string();
        name.strip_suffix('.').filter(|name| !name.is_empty()).unwrap_or(".").to_owned()
    }

    /// Whether members may be left out of its answers.
    pub fn takes_vetoes(&self) -> bool {
        let config = self.config.load();
        config.policy.discovery || config.probe != Probe::Off
    }

    /// The client timeout in force.
    pub fn client_timeout(&self, policy: &Policy) -> Duration {
        match policy.client_timeout {
            ClientTimeout::Fixed(timeout) => timeout,
            ClientTimeout::Auto => self.upstreams.p90_latency().map_or(AUTO_TIMEOUT_MAX, |p90| {
                (p90 * 3 / 2).clamp(AUTO_TIMEOUT_MIN, AUTO_TIMEOUT_MAX)
            }),
        }
    }

    pub fn waiting_clients(&self) -> usize {
        MAX_WAITERS - self.waiters.available_permits()
    }

    /// The name of each entry that is stored from now on. A receiver that lags is told so.
    pub fn subscribe(&self) -> broadcast::Receiver<Name> {
        self.stored.get_or_init(|| broadcast::Sender::new(1024)).subscribe()
    }

    /// False once a reload has removed or replaced it.
    pub(super) fn is_in_force(self: &Arc<Self>) -> bool {
        self.routes.upgrade().is_some_and(|routes| {
            routes.load().zone_for(self.name.view()).is_some_and(|zone| Arc::ptr_eq(zone, self))
        })
    }

    pub(super) fn can_become(&self, new: &config::Zone) -> bool {
        let old = self.config.load();
        old.name == new.name
            && old.upstreams.len() == new.upstreams.len()
            && old.upstreams.iter().all(|upstream| new.upstreams.contains(upstream))
    }

    pub(super) fn reconfigure(
        &self,
        new: &config::Zone,
        channels: Vec<Arc<dyn Channel>>,
        bytes: u64,
    ) {
        self.upstreams.set_channel(new.upstreams.iter().zip(channels));
        let (old, now) = (self.config(), self.clock.now());
        if old.policy != new.policy {
            // A longer window applies to what can still be served, and revives nothing.
            self.store.remove(|_, entry| entry.freshness(&old.policy, now) == Freshness::Expired);
        }
        // Entries name their source by its place in the list, so the list keeps its order.
        let upstreams = old.upstreams.clone();
        self.config.store(Arc::new(config::Zone { upstreams, ..new.clone() }));
        self.store.resize(bytes, new.policy.discovery);
    }

    pub(super) fn flush(&self, selector: &Selector) -> usize {
        let removed = self.store.flush(selector, &self.config().policy, self.clock.now());
        self.refreshes.forget(selector);
        removed
    }
}
