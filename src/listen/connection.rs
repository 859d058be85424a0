//! One accepted connection, as the code for TCP, TLS and HTTPS sees it.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use super::shared::{ListenState, ListenerGroup};
use crate::answer::Client;
use crate::base::accept::Slot;

/// How long a connection is still read once the daemon is stopping: a query may be on its way.
const CLOSING_GRACE: Duration = Duration::from_millis(100);

pub struct Connection {
    pub shared: Arc<ListenState>,
    pub addr: SocketAddr,
    pub slot: Slot,
    /// The group of the listener that accepted it.
    pub group: ListenerGroup,
}

impl Connection {
    /// Call this for each query, so that a reload's `allow` reaches open connections.
    pub fn client(&self) -> Client {
        self.shared.access.load().stream_client(self.addr)
    }

    /// Ends when no more queries are to be read.
    pub async fn closing(&self) {
        self.group.closing.cancelled().await;
        tokio::time::sleep(CLOSING_GRACE).await;
    }
}
