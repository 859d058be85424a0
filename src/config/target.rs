//! Where an upstream or a registry is: at an address, or at the addresses of a host name.

use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use hickory_proto::rr::Name;
use rustls::pki_types::DnsName;
use tokio::sync::watch;

use super::address::{self, split_port};
use super::error::{Location, expected};
use super::host::Host;
use super::zone_name;

#[derive(Debug, Clone, PartialEq)]
pub enum Target {
    Address(SocketAddr),
    Named { host: HostName, port: u16 },
}

/// A name that the daemon keeps looking up. All clones see what it has found, so whoever has the
/// settings can follow the addresses.
#[derive(Debug, Clone)]
pub struct HostName(Arc<Shared>);

#[derive(Debug)]
struct Shared {
    name: Name,
    found: watch::Sender<Found>,
}

/// What the lookups of a host name have come to.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Found {
    /// The last good ones, in ascending order. A failed lookup does not remove them.
    pub addresses: Vec<IpAddr>,
    /// Why the latest lookup gave no address.
    pub error: Option<String>,
}

/// Where a zone lists a host name among its upstreams.
#[derive(Debug, Clone)]
pub struct HostNameUse {
    pub zone: Name,
    pub location: Location,
}

impl Target {
    /// Reads `HOST`, `HOST:PORT` or `HOST@PORT`.
    pub fn parse(text: &str, default_port: u16, host: &Host) -> Result<Self, String> {
        let (name, port) = split_port(text)?;
        let target = match HostName::parse(name) {
            Some(host) => Self::Named { host, port: port.map_or(Ok(default_port), address::port)? },
            None => Self::Address(address::socket(text, Some(default_port), host)?),
        };
        match target {
            Self::Address(addr) if !is_one_server(addr.ip()) => {}
            _ if target.port() == 0 => {}
            _ => return Ok(target),
        }
        Err(expected("one server's address and port", text))
    }

    pub fn port(&self) -> u16 {
        match self {
            Self::Address(addr) => addr.port(),
            Self::Named { port, .. } => *port,
        }
    }

    pub fn host_name(&self) -> Option<&HostName> {
        match self {
            Self::Address(_) => None,
            Self::Named { host, .. } => Some(host),
        }
    }

    /// The addresses that are known now.
    pub fn addresses(&self) -> Vec<SocketAddr> {
        match self {
            Self::Address(addr) => vec![*addr],
            Self::Named { host, port } => {
                host.found().addresses.into_iter().map(|ip| (ip, *port).into()).collect()
            }
        }
    }
}

impl From<SocketAddr> for Target {
    fn from(addr: SocketAddr) -> Self {
        Self::Address(addr)
    }
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Address(addr) => addr.fmt(f),
            Self::Named { host, port } => write!(f, "{host}:{port}"),
        }
    }
}

impl HostName {
    /// Lower case and fully qualified.
    pub fn name(&self) -> &Name {
        &self.0.name
    }

    pub fn found(&self) -> Found {
        self.0.found.borrow().clone()
    }

    pub fn set_found(&self, found: Found) {
        self.0.found.send_replace(found);
    }

    /// Whether it has no addresses, and no lookup has failed either.
    pub fn is_pending(&self) -> bool {
        *self.0.found.borrow() == Found::default()
    }

    /// Waits until it is no longer pending.
    pub async fn first_lookup(&self) {
        self.0.found.subscribe().wait_for(|found| *found != Found::default()).await.ok();
    }

    /// `localhost` needs no lookup, and a mistyped IPv4 address is not a name.
    fn parse(text: &str) -> Option<Self> {
        let is_name = DnsName::try_from(text).is_ok() && !text.eq_ignore_ascii_case("localhost");
        let name = zone_name::parse(text).ok().filter(|_| is_name)?.pop()?;
        Some(Self(Arc::new(Shared { name, found: watch::Sender::default() })))
    }
}

impl PartialEq for HostName {
    fn eq(&self, other: &Self) -> bool {
        self.name() == other.name()
    }
}

impl fmt::Display for HostName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&zone_name::show(self.name()))
    }
}

/// Block lists answer with the unspecified address, which would lead to this host.
pub fn is_one_server(ip: IpAddr) -> bool {
    !ip.is_unspecified() && !ip.is_multicast()
}
