//! From a query to its reply: the chain walk, shared refreshes, and refreshes ahead of need.

mod chain;
mod explain;
mod fetch;
mod interpret;
mod local;
mod lookup;
mod refreshes;
mod rotation;
mod routes;
mod stats;
mod verdict;
mod veto;
mod waiter;
mod warm;
mod zone;

use std::sync::Arc;

use arc_swap::ArcSwap;
use parking_lot::Mutex;

use crate::base::clock::Clock;
use crate::base::counters::Tally;
use crate::cache::{Selector, state_file};
use crate::config::{self, Config};
use crate::upstream::Dial;

pub use explain::{Explanation, Prospect};
pub use lookup::Client;
pub use refreshes::Cause;
pub use routes::Routes;
pub use stats::{Outcome, Shed, StaleReason, Stats, Unresolved};
pub use veto::{Dead, Reported};
pub use waiter::Waiter;
pub use zone::Zone;

/// Going through more zones than this would cost more than tidying saves.
const MAX_TIDIED_ZONES: usize = 16;

/// Everything that answers queries. Each transport holds one and calls [`Resolver::serve`].
pub struct Resolver {
    routes: Arc<ArcSwap<Routes>>,
    /// Members that an operator or a load balancer has reported as bad.
    pub reported: Reported,
    /// Queries that were answered without a zone.
    pub unresolved: Tally<Unresolved>,
    pub clock: Clock,
    reconfiguring: Mutex<()>,
}

impl Resolver {
    /// A resolver with no zones yet.
    pub fn new(clock: Clock) -> Self {
        Self {
            routes: Arc::default(),
            reported: Reported::default(),
            unresolved: Tally::default(),
            clock,
            reconfiguring: Mutex::default(),
        }
    }

    pub fn routes(&self) -> Arc<Routes> {
        self.routes.load_full()
    }

    /// Puts the zones of `config` in force, or changes nothing. A zone keeps its entries if it
    /// keeps its upstreams. This can take as long as copying the cache; queries go on meanwhile.
    pub fn configure(&self, config: &Config, network: &dyn Dial) -> Result<(), config::Error> {
        let _turn = self.reconfiguring.lock();
        let channels = config.zones.iter().map(|zone| network.channels(zone));
        let channels = channels.collect::<Result<Vec<_>, _>>()?;
        let old = self.routes();
        let zones = config.zones.iter().zip(channels).zip(routes::shares(config));
        let zones = zones.map(|((settings, channels), bytes)| {
            match old.zones().iter().find(|zone| zone.can_become(settings)) {
                Some(zone) => {
                    zone.reconfigure(settings, channels, bytes);
                    zone.clone()
                }
                None => Zone::start(settings, channels, bytes, &self.routes, &self.clock),
            }
        });
        let new = Arc::new(Routes::new(zones.collect()));
        self.routes.store(new.clone());
        for zone in new.zones() {
            // Should a new zone below it be removed again, what this one knew must not come back.
            let is_new = |other: &&Arc<Zone>| !old.has_zone(other.name.view());
            let mut added = new.zones().iter().filter(is_new);
            if added.any(|added| added.name.is_within(zone.name.view())) {
                zone.store.remove(|name, _| !new.leads_to(name.view(), zone));
            }
            zone.rewarm();
        }
        Ok(())
    }

    /// Uses an idle moment for bookkeeping that a query would otherwise wait for.
    pub fn tidy(&self) {
        let routes = self.routes.load();
        if routes.zones().len() <= MAX_TIDIED_ZONES {
            routes.zones().iter().for_each(|zone| zone.store.tidy());
        }
    }

    /// Returns how many entries were removed.
    pub fn flush(&self, selector: &Selector) -> usize {
        let routes = self.routes();
        let zones = match selector {
            Selector::Below(name) => routes.meant_by(name),
            _ => routes.zones(),
        };
        zones.iter().map(|zone| zone.flush(selector)).sum()
    }

    /// Writes every zone's entries, and returns how many.
    pub fn save(
        &self,
        out: &mut impl std::io::Write,
        stamp: state_file::Stamp,
    ) -> std::io::Result<usize> {
        self.routes().with_stores(|zones| state_file::write(out, zones, stamp))
    }

    pub fn restore(
        &self,
        file: impl std::io::Read + std::io::Seek,
        stamp: state_file::Stamp,
    ) -> Result<state_file::Loaded, state_file::Error> {
        let routes = self.routes();
        let loaded = routes.with_stores(|zones| {
            state_file::read(file, zones, |name| routes.index_for(name), stamp)
        });
        routes.zones().iter().for_each(|zone| zone.rewarm());
        loaded
    }
}
