//! Channels over real sockets.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use rustls::pki_types::ServerName;
use tokio::net::TcpStream;
use tokio::sync::Semaphore;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;
use tokio_util::either::Either;

use super::datagram::Datagrams;
use super::dialer::Dialer;
use super::{Channel, Dial, Failure, Timing, Transport};
use crate::config::{self, Protocol};
use crate::wire::{Request, Response};

/// The host's network.
pub struct Network {
    /// Discovery zones have sockets of their own, which no other zone's flood can use up.
    discovery_sockets: Arc<Semaphore>,
    other_sockets: Arc<Semaphore>,
}

impl Network {
    /// A network that keeps at most `sockets` UDP sockets open.
    pub fn new(sockets: usize) -> Self {
        let half = || Arc::new(Semaphore::new(sockets / 2));
        Self { discovery_sockets: half(), other_sockets: half() }
    }
}

impl Dial for Network {
    fn channels(&self, zone: &config::Zone) -> Result<Vec<Arc<dyn Channel>>, config::Error> {
        let sockets = match zone.policy.discovery {
            true => &self.discovery_sockets,
            false => &self.other_sockets,
        };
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

/// Opens connections to one address, encrypted if it was given a name to verify.
pub struct Connector {
    pub addr: SocketAddr,
    tls: Option<(TlsConnector, String)>,
}

impl Connector {
    pub fn new(
        addr: SocketAddr,
        tls_name: Option<&str>,
        alpn: &[u8],
        files: &config::ZoneTls,
    ) -> Result<Self, config::Error> {
        let Some(name) = tls_name else {
            return Ok(Self { addr, tls: None });
        };
        let mut config = config::tls::client(files)?;
        config.alpn_protocols = vec![alpn.to_vec()];
        let tls = Some((Arc::new(config).into(), name.to_owned()));
        Ok(Self { addr, tls })
    }

    pub async fn connect(&self) -> io::Result<Either<TcpStream, Box<TlsStream<TcpStream>>>> {
        let tcp = TcpStream::connect(self.addr).await?;
        tcp.set_nodelay(true)?;
        let Some((connector, name)) = &self.tls else {
            return Ok(Either::Left(tcp));
        };
        let name = ServerName::try_from(name.clone()).map_err(io::Error::other)?;
        Ok(Either::Right(Box::new(Box::pin(connector.connect(name, tcp)).await?)))
    }
}
