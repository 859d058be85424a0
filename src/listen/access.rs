//! Who may ask, how large a reply may be, and the certificate that clients are shown: the settings
//! of the listeners that a reload can change.

use std::net::SocketAddr;
use std::sync::Arc;

use ipnet::IpNet;
use tokio_rustls::TlsAcceptor;

use crate::answer::Client;
use crate::config;

/// The largest payload of a UDP datagram over IPv4.
const MAX_DATAGRAM: u16 = 65_507;

pub struct Access {
    allow: Vec<IpNet>,
    max_udp_size: u16,
    /// For DoT and DoH.
    pub(super) tls: Option<[TlsAcceptor; 2]>,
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

    pub(super) fn stream_client(&self, addr: SocketAddr) -> Client {
        let ip = addr.ip().to_canonical();
        let allowed = self.allow.iter().any(|network| network.contains(&ip));
        Client { addr, allowed, max_datagram: None, may_wait: true }
    }

    pub(super) fn datagram_client(&self, addr: SocketAddr) -> Client {
        // `max-udp-size` exists to avoid fragments, and loopback has none.
        let on_host = addr.ip().to_canonical().is_loopback();
        let max = if on_host { MAX_DATAGRAM } else { self.max_udp_size.min(MAX_DATAGRAM) };
        Client { max_datagram: Some(max), ..self.stream_client(addr) }
    }
}
