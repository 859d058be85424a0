//! Taking queries from clients: UDP, TCP, TLS and HTTPS, all into the one lookup.

mod backlog;
mod https;
mod sockets;
mod stream;
mod udp;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use arc_swap::ArcSwap;
use ipnet::IpNet;
use tokio::net::{TcpListener, TcpStream};
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tracing::debug;

use crate::base::accept::{self, Closed, Connections, Slot};
use crate::config;
use crate::resolve::{Client, Resolver};

pub use sockets::{Listener, Protocol, bind, bind_tcp};

/// The largest payload of a UDP datagram over IPv4.
const MAX_DATAGRAM: u16 = 65_507;
const STRANGER_CONNECTIONS: usize = 32;
/// How long a connection is still read once the daemon is stopping: a query may be on its way.
const CLOSING_GRACE: Duration = Duration::from_millis(100);

/// What every listener shares.
pub struct Front {
    resolver: Arc<Resolver>,
    access: ArcSwap<Access>,
    pub clients: Arc<Connections>,
    /// Those outside `allow`, who are only refused, and must not displace a client.
    pub strangers: Arc<Connections>,
    /// UDP replies that the kernel would not take.
    pub unsent: Arc<AtomicU64>,
    /// Cancelled to stop taking queries.
    pub stop: CancellationToken,
    /// Whatever still owes a reply.
    pub unfinished: TaskTracker,
}

/// The settings of the listeners that a reload can change.
pub struct Access {
    allow: Vec<IpNet>,
    max_udp_size: u16,
    /// For DoT and DoH.
    tls: Option<[TlsAcceptor; 2]>,
}

impl Access {
    pub fn new(server: &config::Server) -> Result<Self, config::Error> {
        let tls = server.identity.as_ref().map(config::tls::server).transpose()?;
        let protocols: [&[&[u8]]; 2] = [&[b"dot"], &[b"h2", b"http/1.1"]];
        let acceptors = |tls: rustls::ServerConfig| {
            protocols.map(|protocols| {
                let mut tls = tls.clone();
                tls.alpn_protocols = protocols.iter().map(|protocol| protocol.to_vec()).collect();
                TlsAcceptor::from(Arc::new(tls))
            })
        };
        Ok(Self {
            allow: server.allow.clone(),
            max_udp_size: server.max_udp_size,
            tls: tls.map(acceptors),
        })
    }

    fn stream_client(&self, addr: SocketAddr) -> Client {
        let ip = addr.ip().to_canonical();
        let allowed = self.allow.iter().any(|network| network.contains(&ip));
        Client { addr, allowed, max_datagram: None, may_wait: true }
    }

    fn datagram_client(&self, addr: SocketAddr) -> Client {
        let on_host = addr.ip().to_canonical().is_loopback();
        let max = if on_host { MAX_DATAGRAM } else { self.max_udp_size.min(MAX_DATAGRAM) };
        Client { max_datagram: Some(max), ..self.stream_client(addr) }
    }
}

impl Front {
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

    pub fn set_access(&self, access: Access) {
        self.access.store(Arc::new(access));
    }

    /// Takes queries on `listener` until [`Self::stop`] is cancelled.
    pub async fn serve(self: Arc<Self>, listener: Listener) -> io::Result<()> {
        let _unfinished = self.unfinished.token();
        if listener.protocol == Protocol::Udp {
            return udp::serve(&self, listener.socket.into()).await;
        }
        let accepting =
            self.accept(TcpListener::from_std(listener.socket.into())?, listener.protocol);
        self.stop.run_until_cancelled(accepting).await.unwrap_or(Ok(()))
    }

    async fn accept(self: &Arc<Self>, listener: TcpListener, protocol: Protocol) -> io::Result<()> {
        loop {
            let (tcp, addr) = self.clients.accept(|| listener.accept()).await?;
            let allowed = self.access.load().stream_client(addr).allowed;
            let table = if allowed { &self.clients } else { &self.strangers };
            if let Some(slot) = table.admit(addr.ip().to_canonical()) {
                let connection = Arc::new(Connection { front: self.clone(), addr, slot });
                self.unfinished.spawn(async move {
                    connection.slot.hold(connection.converse(tcp, protocol)).await;
                });
            }
            // Lets a displaced connection close before its descriptor is needed.
            tokio::task::yield_now().await;
        }
    }
}

/// One accepted connection.
struct Connection {
    front: Arc<Front>,
    addr: SocketAddr,
    slot: Slot,
}

impl Connection {
    async fn converse(self: &Arc<Self>, tcp: TcpStream, protocol: Protocol) -> Option<()> {
        accept::prepare(&tcp);
        match protocol {
            Protocol::Tcp => stream::converse(self, tcp).await,
            // Boxed, so that a plain connection does not pay for the size of a TLS session.
            _ => Box::pin(self.converse_encrypted(tcp, protocol)).await,
        }
    }

    async fn converse_encrypted(
        self: &Arc<Self>,
        tcp: TcpStream,
        protocol: Protocol,
    ) -> Option<()> {
        let [dot, doh] = self.front.access.load().tls.clone()?;
        let acceptor = if protocol == Protocol::Tls { dot } else { doh };
        let tls = acceptor.accept(tcp).await.inspect_err(|error| {
            self.slot.count(Closed::Handshake);
            debug!(client = %self.addr, %error, "TLS handshake failed");
        });
        match protocol {
            Protocol::Tls => stream::converse(self, tls.ok()?).await,
            _ => https::converse(self, tls.ok()?).await,
        }
    }

    /// Asked anew for each query, so that a reload's `allow` reaches open connections.
    fn client(&self) -> Client {
        self.front.access.load().stream_client(self.addr)
    }

    /// Ends when no more queries are to be read.
    async fn closing(&self) {
        self.front.stop.cancelled().await;
        tokio::time::sleep(CLOSING_GRACE).await;
    }
}
