//! Consul as a registry.
//!
//! `names` reads the grammar of Consul's DNS names, `poll` turns blocking queries into events,
//! `visibility` checks that the token may read anything, and `agreement` compares members with
//! entries. `api` is the one request that all this needs, and `http` makes it.

mod agreement;
pub mod api;
mod http;
mod names;
mod poll;
mod visibility;

use futures_util::future::BoxFuture;

use super::watch::registry::{IfDenied, Registry, Service, Subscriber};
use crate::config;
use crate::wire::Name;

pub use http::HttpClient;

pub struct Consul {
    /// Consul's domain, or a part of it such as `service.consul`.
    zone: Name,
    client: Box<dyn api::Client>,
    visibility: visibility::Visibility,
}

impl Consul {
    pub fn new(zone: &config::Zone, client: Box<dyn api::Client>) -> Self {
        Self { zone: Name::from(&zone.name), client, visibility: Default::default() }
    }
}

impl Registry for Consul {
    fn service_of(&self, name: &Name) -> Option<Service> {
        Some(names::parse(name, &self.zone)?.0)
    }

    fn if_denied(&self, _: &Name) -> IfDenied {
        IfDenied::Watch
    }

    /// Each watch has a connection, and an agent by default allows a client 200.
    fn max_watches(&self) -> usize {
        128
    }

    fn follow<'a>(&'a self, service: &'a Service, to: &'a dyn Subscriber) -> BoxFuture<'a, ()> {
        let client = self.client.another();
        Box::pin(poll::Poller::new(&self.zone, &self.visibility, service, client, to).run())
    }
}
