//! Kubernetes as a registry.
//!
//! `names` reads the grammar of cluster DNS. `follow` turns one service's objects into events: it
//! lists and watches each `collection` of them over the zone's one `connection`. `objects` reads
//! what the API server sends, and `agreement` compares that with entries.

mod agreement;
mod collection;
mod connection;
mod failure;
mod follow;
mod names;
pub mod objects;

use futures_util::future::BoxFuture;

use super::watch::registry::{IfDenied, Registry, Service, Subscriber};
use crate::config;
use crate::wire::Name;

pub struct Kubernetes {
    /// The cluster's domain, or a part of it such as `svc.cluster.local`.
    zone: Name,
    api: connection::Api,
}

impl Kubernetes {
    pub fn new(zone: &config::Zone, watch: &config::Watch) -> Result<Self, config::Error> {
        Ok(Self { zone: Name::from(&zone.name), api: connection::Api::new(watch, &zone.tls)? })
    }
}

impl Registry for Kubernetes {
    fn service_of(&self, name: &Name) -> Option<Service> {
        Some(names::parse(name, &self.zone)?.0)
    }

    /// A pod's search list turns `example.com` into `example.com.svc.cluster.local`, which looks like
    /// a service in the namespace `com`, and into `example.com.default.svc.cluster.local`, which
    /// looks like a pod of the service `com`. Cluster DNS says whether a namespace exists.
    fn if_denied(&self, name: &Name) -> IfDenied {
        match (names::parse(name, &self.zone), name.suffixes().nth(1)) {
            (Some((_, names::Lookup::Service)), Some(namespace)) => {
                IfDenied::WatchIfExists(namespace.owned())
            }
            _ => IfDenied::Ignore,
        }
    }

    /// A service takes up to two streams, and an API server by default allows a connection 100.
    fn max_watches(&self) -> usize {
        48
    }

    fn follow<'a>(&'a self, service: &'a Service, to: &'a dyn Subscriber) -> BoxFuture<'a, ()> {
        Box::pin(follow::Follower::new(&self.zone, &self.api, service, to).run())
    }
}
