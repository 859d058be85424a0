//! Channels over the host's real sockets.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;

use futures_util::future::BoxFuture;

use super::channel::{Channel, Dial, Timing, Transport};
use super::connector::Connector;
use super::datagram::Datagrams;
use super::dialer::Dialer;
use super::failure::Failure;
use super::socket_budget::SocketBudget;
use crate::config::{self, Protocol};
use crate::wire::{Request, Response};

/// The host's network.
pub struct Network {
    free_sockets: Arc<AtomicUsize>,
}

impl Network {
    /// A network that keeps at most `sockets` UDP sockets open.
    pub fn new(sockets: usize) -> Self {
        Self { free_sockets: Arc::new(sockets.into()) }
    }
}

impl Dial for Network {
    fn channels(&self, zone: &config::Zone) -> Result<Vec<Arc<dyn Channel>>, config::Error> {
        let sockets = SocketBudget::new(&self.free_sockets);
        let channel = |upstream: &config::Upstream| -> Result<Arc<dyn Channel>, config::Error> {
            let (name, alpn): (_, &[u8]) = match &upstream.protocol {
                Protocol::Udp | Protocol::Tcp => (None, b""),
                Protocol::Tls { name } => (Some(name.as_str()), b"dot"),
                Protocol::Https { name, .. } => (Some(name.as_str()), b"h2"),
            };
            let connector = Connector::new(upstream.addr, name, alpn, &zone.tls)?;
            Ok(Arc::new(Sockets {
                datagrams: Datagrams::new(upstream.addr, sockets.clone()),
                dialer: Dialer::new(connector, upstream.protocol.clone()),
            }))
        };
        zone.upstreams.iter().map(channel).collect()
    }
}

struct Sockets {
    datagrams: Datagrams,
    dialer: Dialer,
}

impl Channel for Sockets {
    fn exchange(
        self: Arc<Self>,
        request: Request,
        transport: Transport,
        timing: Timing,
    ) -> BoxFuture<'static, Result<Response, Failure>> {
        match transport {
            Transport::Datagram => Box::pin(async move { self.datagrams.exchange(request).await }),
            Transport::Stream => {
                Box::pin(async move { self.dialer.exchange(&request, timing).await })
            }
        }
    }
}
