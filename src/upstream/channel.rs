//! The seam between deciding what to send and sending it. Tests put simulated upstreams behind it.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;

use super::failure::Failure;
use crate::config;
use crate::wire::{Request, Response};

/// The sockets to one upstream.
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

/// What decides which connection a send takes.
#[derive(Debug, Clone, Copy)]
pub struct Timing {
    /// A connection that has owed a reply for this long is not used.
    pub max_silence: Duration,
    /// For a resend, the time since the first send.
    pub unanswered: Duration,
}
