//! Knowing more than the TTL says: watching the registry, and probing members.
//!
//! Both run beside the resolver, and act on it through refreshes, leases and the set of dead members.
//! The only thing that ever waits for either is the check of a denial, and that is bounded.

mod backoff;
pub mod consul;
pub mod kubernetes;
mod names;
mod probe;
pub mod watch;

use std::sync::Arc;

use parking_lot::Mutex;
use tokio_util::task::AbortOnDropHandle;

use crate::answer::{Routes, Zone};
use crate::config::{self, Config, Probe};

use consul::{Consul, HttpClient};
use kubernetes::Kubernetes;
pub use probe::{Connect, Prober, TcpConnect};
use watch::{Evidence, Watches, registry::Registry};

/// The watches and probes of every zone.
#[derive(Default)]
pub struct Discovery(Mutex<Vec<Running>>);

/// Each zone's registry, if it is watched.
pub type Registries = Vec<Option<Arc<dyn Registry>>>;

struct Running {
    zone: Arc<Zone>,
    watches: Option<(Arc<Watches>, AbortOnDropHandle<()>)>,
    prober: Option<(Arc<Prober>, AbortOnDropHandle<()>)>,
}

impl Discovery {
    /// Reads the tokens and certificates of each zone's watch.
    pub fn registries(config: &Config) -> Result<Registries, config::Error> {
        let registry = |zone: &config::Zone| -> Result<Option<Arc<dyn Registry>>, _> {
            let Some(watch) = &zone.watch else { return Ok(None) };
            Ok(Some(match watch.registry {
                config::Registry::Consul(_) => {
                    Arc::new(Consul::new(zone, Box::new(HttpClient::new(watch, &zone.tls)?)))
                }
                config::Registry::Kubernetes(_) | config::Registry::OwnCluster => {
                    Arc::new(Kubernetes::new(zone, watch)?)
                }
            }))
        };
        config.zones.iter().map(registry).collect()
    }

    /// Starts what `routes` call for and ends the rest. Watches begin anew, to use new credentials;
    /// probes go on, so that a reload in an outage brings no dead member back.
    pub fn configure(&self, routes: &Routes, registries: Registries, probes: &Arc<dyn Connect>) {
        let mut running = self.0.lock();
        let mut old = std::mem::take(&mut *running);
        let server = |zone: &Arc<Zone>| Some(zone.config().watch.as_ref()?.server().ok()?.target);
        for (zone, registry) in routes.zones().iter().zip(registries) {
            let mut old = old.iter_mut().find(|old| Arc::ptr_eq(&old.zone, zone));
            let watches = registry.map(|registry| {
                let sharing =
                    routes.zones().iter().filter(|other| server(other) == server(zone)).count();
                let shared =
                    old.as_mut().and_then(|old| Some(old.watches.take()?.0.shared.clone()));
                let (limit, shared) =
                    (registry.max_watches() / sharing, shared.unwrap_or_default());
                let watches = Watches::new(zone.clone(), registry, limit, shared);
                (watches.clone(), AbortOnDropHandle::new(tokio::spawn(watches.run())))
            });
            let evidence = watches.as_ref().map(|(watches, _)| Evidence(Arc::downgrade(watches)));
            zone.refresher.set_evidence(evidence.map(|evidence| Arc::new(evidence) as _));
            let prober = (zone.config().probe != Probe::Off).then(|| {
                old.as_mut().and_then(|old| old.prober.take()).unwrap_or_else(|| {
                    let prober = Prober::new(zone.clone(), probes.clone());
                    (prober.clone(), AbortOnDropHandle::new(tokio::spawn(prober.run())))
                })
            });
            running.push(Running { zone: zone.clone(), watches, prober });
        }
    }

    pub fn watches(&self, zone: &Zone) -> Option<Arc<Watches>> {
        self.of(zone, |running| Some(running.watches.as_ref()?.0.clone()))
    }

    pub fn prober(&self, zone: &Zone) -> Option<Arc<Prober>> {
        self.of(zone, |running| Some(running.prober.as_ref()?.0.clone()))
    }

    fn of<T>(&self, zone: &Zone, part: impl FnOnce(&Running) -> Option<T>) -> Option<T> {
        self.0.lock().iter().find(|running| running.zone.name == zone.name).and_then(part)
    }
}
