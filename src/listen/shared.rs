//! The state that all listeners share, across transports and worker threads.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use arc_swap::ArcSwap;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::access::Access;
use crate::answer::Resolver;
use crate::base::accept::Connections;

const STRANGER_CONNECTIONS: usize = 32;

pub struct ListenState {
    pub(super) resolver: Arc<Resolver>,
    pub access: ArcSwap<Access>,
    pub clients: Arc<Connections>,
    /// Connections from outside `allow`. They have their own table, so that they displace no client.
    pub strangers: Arc<Connections>,
    /// UDP replies that the kernel would not take.
    pub unsent: Arc<AtomicU64>,
    /// Cancelled to stop taking queries.
    pub stop: CancellationToken,
    /// The listeners and connections that may still send a reply.
    pub unfinished: TaskTracker,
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
            stop: CancellationToken::new(),
            unfinished: TaskTracker::new(),
        })
    }
}
