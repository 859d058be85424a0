//! One zone as it runs: its store, its refresher, and what the read side keeps for it.

use std::net::IpAddr;
use std::sync::Arc;

use arc_swap::ArcSwapOption;
use foldhash::{HashMap, HashSet};
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio_util::task::AbortOnDropHandle;

use super::stats::Stats;
use crate::base::clock::Clock;
use crate::cache::Store;
use crate::config::{self, Probe};
use crate::refresh::{Refresher, ZoneContext};
use crate::upstream::Upstreams;
use crate::wire::Name;

/// Clients of one zone that may wait for upstream at once.
const MAX_WAITERS: usize = 4096;

/// For each name, what its probes found dead: an address at one port, or at all of the name's.
pub type Dead = HashMap<Name, HashSet<(IpAddr, Option<u16>)>>;

/// It lives across reloads for as long as the configuration has a zone of its name.
pub struct Zone {
    pub name: Name,
    pub store: Arc<Store>,
    pub refresher: Arc<Refresher>,
    pub stats: Stats,
    /// The members that probes have found dead, if there are any.
    pub dead: ArcSwapOption<Dead>,
    pub clock: Clock,
    pub(super) waiters: Arc<Semaphore>,
    /// The zone owns this task, so a zone that a reload removes stops asking upstream.
    keep_warm: Mutex<Option<AbortOnDropHandle<()>>>,
}

impl Zone {
    pub(super) fn new(context: ZoneContext, bytes: u64, clock: &Clock) -> Self {
        let store = Arc::new(Store::new(bytes, context.config.policy.discovery));
        let (name, stats) = (Name::from(&context.config.name), Stats::default());
        let refresher = Refresher::new(context, store.clone(), stats.shed.clone(), clock.clone());
        Self {
            name,
            store,
            refresher: Arc::new(refresher),
            stats,
            dead: ArcSwapOption::empty(),
            clock: clock.clone(),
            waiters: Arc::new(Semaphore::new(MAX_WAITERS)),
            keep_warm: Mutex::default(),
        }
    }

    pub fn config(&self) -> Arc<config::Zone> {
        self.refresher.context.load().config.clone()
    }

    pub fn upstreams(&self) -> Arc<Upstreams> {
        self.refresher.context.load().upstreams.clone()
    }

    /// Its name as the configuration spells it, for reports and metrics.
    pub fn label(&self) -> String {
        let name = self.name.to_string();
        name.strip_suffix('.').filter(|name| !name.is_empty()).unwrap_or(".").to_owned()
    }

    /// Whether members may be left out of its answers.
    pub fn takes_vetoes(&self) -> bool {
        let config = &self.refresher.context.load().config;
        config.policy.discovery || config.probe != Probe::Off
    }

    pub fn waiting_clients(&self) -> usize {
        MAX_WAITERS - self.waiters.available_permits()
    }

    pub(super) fn reconfigure(&self, new: ZoneContext, bytes: u64) {
        let discovery = new.config.policy.discovery;
        self.refresher.reconfigure(new);
        self.store.resize(bytes, discovery);
    }

    /// Ends the work of a zone that a reload has removed, and frees its entries.
    pub(super) fn retire(&self) {
        *self.keep_warm.lock() = None;
        self.upstreams().retire();
        self.store.discard();
    }

    /// Starts keeping entries warm and asking for the sentinel, if the policy calls for that.
    pub(super) fn start_background_work(&self) {
        self.refresher.prepare();
        let start = || AbortOnDropHandle::new(tokio::spawn(self.refresher.clone().run_keep_warm()));
        *self.keep_warm.lock() = (!self.config().policy.keep_warm.is_zero()).then(start);
    }
}
