//! The state that all listeners share, across transports and worker threads.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use arc_swap::ArcSwap;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tracing::warn;

use super::access::Access;
use super::throttle::Throttle;
use crate::answer::Resolver;
use crate::base::accept::Connections;
use crate::base::clock::Time;

const STRANGER_CONNECTIONS: usize = 32;

pub struct ListenState {
    pub(super) resolver: Arc<Resolver>,
    pub access: ArcSwap<Access>,
    pub clients: Arc<Connections>,
    /// Connections from outside `allow`. They have their own table, so that they displace no client.
    pub strangers: Arc<Connections>,
    /// UDP replies that the kernel would not take.
    pub unsent: Arc<AtomicU64>,
    /// The listeners whose sockets systemd passed, and all the others. A stop closes them at
    /// different times.
    pub systemd: ListenerGroup,
    pub own: ListenerGroup,
    stranger_warnings: Throttle,
    unsent_warnings: Throttle,
}

impl ListenState {
    /// Allows `connections` at once, and a quarter of them from one address.
    pub fn new(resolver: Arc<Resolver>, access: Access, connections: usize) -> Arc<Self> {
        Arc::new(Self {
            resolver,
            access: ArcSwap::from_pointee(access),
            clients: Connections::new("client", connections, connections.div_ceil(4)),
            strangers: Connections::new("stranger", STRANGER_CONNECTIONS, STRANGER_CONNECTIONS),
            unsent: Arc::default(),
            systemd: ListenerGroup::default(),
            own: ListenerGroup::default(),
            stranger_warnings: Throttle::default(),
            unsent_warnings: Throttle::default(),
        })
    }

    #[cold]
    pub(super) fn log_stranger(&self, client: SocketAddr, now: Time) {
        if self.stranger_warnings.allows(now) {
            warn!(%client, "refusing a client that is outside `allow`");
        }
    }

    #[cold]
    pub(super) fn count_unsent(&self, error: &io::Error) {
        self.unsent.fetch_add(1, Relaxed);
        if error.kind() == io::ErrorKind::WouldBlock
            && self.unsent_warnings.allows(self.resolver.clock.now())
        {
            warn!(
                "a UDP send buffer is full, so replies are lost; look for clients that cannot be \
                 reached in `ip neigh`, or raise net.core.wmem_max"
            );
        }
    }
}

/// Listeners that are closed together, and their connections.
#[derive(Default, Clone)]
pub struct ListenerGroup {
    pub(super) closing: CancellationToken,
    /// The listeners and connections that may still send a reply.
    pub(super) tasks: TaskTracker,
}

impl ListenerGroup {
    /// Stops taking queries. Those that were taken are still answered.
    pub fn close(&self) {
        self.closing.cancel();
        self.tasks.close();
    }

    /// Waits until the group is closed and has sent its last reply.
    pub async fn finished(&self) {
        self.tasks.wait().await;
    }
}
