//! The resolver as a whole: its zones, and what reloads, flushes and restarts do to them.

use std::io;
use std::sync::Arc;

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use super::routes::Routes;
use super::stats::Unresolved;
use super::veto::Vetoes;
use super::zone::Zone;
use crate::base::clock::Clock;
use crate::base::counters::Tally;
use crate::cache::{Selector, state_file};
use crate::config::{self, Config};
use crate::fleet::Fleet;
use crate::local::LocalData;
use crate::refresh::ZoneContext;
use crate::upstream::{Dial, RoutingTable, Upstreams};
use crate::wire::Name;

/// Everything that answers queries. Each transport has one and calls [`Resolver::serve`].
pub struct Resolver {
    pub(super) routes: ArcSwap<Routes>,
    pub vetoes: Vetoes,
    pub fleet: Fleet,
    /// Queries that were answered without a zone.
    pub unresolved: Tally<Unresolved>,
    pub clock: Clock,
    pub(super) stopping: CancellationToken,
    reconfiguring: Mutex<()>,
}

impl Resolver {
    /// A resolver with no zones yet.
    pub fn new(clock: Clock) -> Self {
        let (routes, vetoes, unresolved, stopping, reconfiguring) = Default::default();
        Self {
            routes,
            vetoes,
            fleet: Fleet::new(clock.clone()),
            unresolved,
            clock,
            stopping,
            reconfiguring,
        }
    }

    pub fn routes(&self) -> Arc<Routes> {
        self.routes.load_full()
    }

    /// Like [`Self::configure_with`], and loads the local data first.
    #[cfg(any(test, fuzzing))]
    pub fn configure(&self, config: &Config, network: &dyn Dial) -> Result<(), config::Error> {
        let local = LocalData::load(config, &self.routes().local)?;
        self.configure_with(config, Arc::new(local), network)
    }

    /// Puts the zones of `config` in force, or changes nothing. A zone that stays keeps its
    /// entries. This can take as long as copying the cache; queries go on meanwhile.
    pub fn configure_with(
        &self,
        config: &Config,
        local: Arc<LocalData>,
        network: &dyn Dial,
    ) -> Result<(), config::Error> {
        let _turn = self.reconfiguring.lock();
        let channels = config.zones.iter().map(|zone| network.channels(zone));
        let channels = channels.collect::<Result<Vec<_>, _>>()?;
        let (old, table) = (self.routes(), Arc::new(RoutingTable::new(&config.zones)));
        let zones = config.zones.iter().zip(channels).zip(cache_shares(config)).enumerate();
        let zones = zones.map(|(index, ((settings, channels), bytes))| {
            let kept = old.zone_named(&Name::from(&settings.name));
            let previous = kept.map(|zone| zone.upstreams());
            let upstreams =
                Upstreams::new(settings, channels, previous.as_deref(), self.clock.clone());
            let (config, upstreams) = (Arc::new(settings.clone()), Arc::new(upstreams));
            let context = ZoneContext {
                config,
                upstreams,
                routing: table.clone(),
                index,
                local: local.clone(),
            };
            let Some(zone) = kept else { return Arc::new(Zone::new(context, bytes, &self.clock)) };
            zone.reconfigure(context, bytes);
            zone.clone()
        });
        let new = Arc::new(Routes { zones: zones.collect(), table, local });
        let fleet = config.server.shared_cache.as_ref().map(|_| &self.fleet);
        self.fleet.set_zones(new.zones.iter().filter_map(|it| it.refresher.share(fleet)).collect());
        self.routes.store(new.clone());
        for (index, zone) in new.zones().iter().enumerate() {
            // A new zone takes over names from the one above it. Their old entries go now, or they
            // would come back if the new zone were removed again.
            let mut added =
                new.zones().iter().filter(|other| old.zone_named(&other.name).is_none());
            if added.any(|added| added.name.is_within(zone.name.view())) {
                zone.store.remove(|name, entry| {
                    new.table.route_question(name.view(), entry.qtype) != Some(index)
                });
            }
            zone.start_background_work();
        }
        let removed = old.zones().iter().filter(|zone| new.zone_named(&zone.name).is_none());
        removed.for_each(|zone| zone.retire());
        Ok(())
    }

    /// Answers every waiting client at once with what there is, and lets no new one wait.
    pub fn stop_waiting(&self) {
        self.stopping.cancel();
    }

    /// Returns how many entries were removed.
    pub fn flush(&self, selector: &Selector) -> usize {
        let routes = self.routes();
        let zones = match selector {
            Selector::Below(name) => routes.meant_by(name),
            _ => routes.zones(),
        };
        zones.iter().map(|zone| zone.refresher.flush(selector)).sum()
    }

    /// Writes every zone's entries, and returns how many.
    pub fn save(&self, out: &mut impl io::Write, stamp: state_file::Stamp) -> io::Result<usize> {
        self.routes().with_stores(|zones| state_file::write(out, zones, stamp))
    }

    pub fn restore(
        &self,
        file: impl io::Read + io::Seek,
        stamp: state_file::Stamp,
    ) -> Result<state_file::Loaded, state_file::Error> {
        let routes = self.routes();
        let loaded = routes.with_stores(|saved| {
            saved.iter_mut().for_each(|zone| zone.guards.clear());
            let loaded = state_file::read(
                file,
                saved,
                |name, qtype| routes.table.route_question(name, qtype),
                stamp,
            );
            for (zone, saved) in routes.zones().iter().zip(saved) {
                zone.refresher.guard.restore(std::mem::take(&mut saved.guards));
            }
            loaded
        });
        routes.zones().iter().for_each(|zone| zone.start_background_work());
        loaded
    }
}

/// Each zone's bytes of `cache-size`. The shares are fixed, so that no zone can evict another's
/// entries: one each for `.` and every discovery zone, and one to divide among all the rest.
fn cache_shares(config: &Config) -> impl Iterator<Item = u64> {
    let is_major = |zone: &config::Zone| zone.policy.discovery || zone.name.is_root();
    let minor = config.zones.iter().filter(|zone| !is_major(zone)).count() as u64;
    let shares = config.zones.len() as u64 - minor + minor.min(1);
    let share = config.server.cache_size / shares.max(1);
    config.zones.iter().map(move |zone| if is_major(zone) { share } else { share / minor })
}
