//! What a refresh needs to know of its zone.

use std::sync::Arc;
use std::time::Duration;

use crate::config::{self, ClientTimeout};
use crate::local::LocalData;
use crate::upstream::{RoutingTable, Upstreams};

const AUTO_TIMEOUT_MIN: Duration = Duration::from_millis(20);
const AUTO_TIMEOUT_MAX: Duration = Duration::from_millis(500);

/// The parts of a zone that a reload replaces. They are replaced together, so they always agree.
pub struct ZoneContext {
    pub config: Arc<config::Zone>,
    pub upstreams: Arc<Upstreams>,
    pub routing: Arc<RoutingTable>,
    /// The zone's own index in `routing`.
    pub index: usize,
    /// No upstream speaks for the names that are answered locally.
    pub local: Arc<LocalData>,
}

impl ZoneContext {
    /// How long a client with a fallback waits for a refresh.
    pub fn client_timeout(&self) -> Duration {
        match self.config.policy.client_timeout {
            ClientTimeout::Fixed(timeout) => timeout,
            ClientTimeout::Auto => self.upstreams.p90_latency().map_or(AUTO_TIMEOUT_MAX, |p90| {
                (p90 * 3 / 2).clamp(AUTO_TIMEOUT_MIN, AUTO_TIMEOUT_MAX)
            }),
        }
    }
}
