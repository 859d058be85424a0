//! Asking a zone's upstreams: which one, how often, and over what.

mod datagram;
mod dialer;
mod failure;
mod health;
mod https;
mod mux;
mod network;
mod pipeline;
mod race;
mod routing;
mod server;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use parking_lot::Mutex;

use crate::base::clock::{Clock, Time};
use crate::config;
use crate::wire::{Name, NameRef, Request, Response};

pub use failure::{Failure, FailureKind};
pub use network::{Connector, Network};
pub use race::{Grade, RaceOptions};
pub use routing::RoutingTable;
pub use server::Server;

/// The way to one upstream. Tests put a simulated one here.
pub trait Channel: Send + Sync {
    /// Sends `request` once and waits for its reply for as long as the future is kept.
    fn exchange(
        self: Arc<Self>,
        request: Request,
        transport: Transport,
        timing: Timing,
    ) -> BoxFuture<'static, Result<Response, Failure>>;
}

/// Makes the channels to a zone's upstreams, in their order.
pub trait Dial {
    fn channels(&self, zone: &config::Zone) -> Result<Vec<Arc<dyn Channel>>, config::Error>;
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Transport {
    Datagram,
    /// TCP, or whichever encrypted protocol the upstream is configured with.
    Stream,
}

/// What a send's connection is chosen by.
#[derive(Debug, Clone, Copy)]
pub struct Timing {
    /// A connection that has owed a reply for this long is not used.
    pub patience: Duration,
    /// For a resend, the time since the first send.
    pub unanswered: Duration,
}

/// The upstreams of one zone.
pub struct Upstreams {
    servers: Vec<Arc<Server>>,
    /// How long the latest successful refreshes took.
    latencies: Mutex<VecDeque<Duration>>,
    clock: Clock,
}

const LATENCY_SAMPLES: usize = 64;

impl Upstreams {
    pub fn new(zone: &config::Zone, channels: Vec<Arc<dyn Channel>>, clock: Clock) -> Self {
        let name = Name::from(&zone.name);
        let servers = zone.upstreams.iter().zip(channels).map(|(upstream, channel)| {
            Arc::new(Server::new(name.clone(), upstream.clone(), channel, clock.clone()))
        });
        Self { servers: servers.collect(), latencies: Mutex::default(), clock }
    }

    pub fn servers(&self) -> &[Arc<Server>] {
        &self.servers
    }

    /// Uses `channels` from now on, as after certificates were read again.
    pub fn set_channels<'a>(
        &self,
        channels: impl Iterator<Item = (&'a config::Upstream, Arc<dyn Channel>)>,
    ) {
        for (upstream, channel) in channels {
            if let Some(server) = self.servers.iter().find(|server| server.upstream == *upstream) {
                server.set_channel(channel);
            }
        }
    }

    pub fn all_down(&self, now: Time) -> bool {
        self.servers.iter().all(|server| server.health.is_down(now))
    }

    /// When an upstream last came back from being down.
    pub fn recovered(&self) -> Time {
        let recoveries = self.servers.iter().map(|server| server.health.recovered());
        recoveries.max().unwrap_or(Time::LONG_AGO)
    }

    /// The time that nine in ten recent refreshes kept to.
    pub fn p90_latency(&self) -> Option<Duration> {
        let mut latencies = Vec::from(self.latencies.lock().clone());
        let rank = (latencies.len() * 9).div_ceil(10).checked_sub(1)?;
        Some(*latencies.select_nth_unstable(rank).1)
    }

    /// Whether `name` is one of our own probes, come back to us through a forwarding loop.
    pub fn is_own_health_check(&self, name: NameRef<'_>) -> bool {
        self.servers.iter().any(|server| server.is_own_health_check(name))
    }

    fn note_latency(&self, latency: Duration) {
        let mut latencies = self.latencies.lock();
        if latencies.len() == LATENCY_SAMPLES {
            latencies.pop_front();
        }
        latencies.push_back(latency);
    }
}
