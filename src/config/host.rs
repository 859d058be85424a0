//! The facts about this host that settings depend on, gathered once and passed as a value.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6};
use std::path::{Path, PathBuf};
use std::{env, io, thread};

use ipnet::IpNet;
use nix::ifaddrs::{InterfaceAddress, getifaddrs};
use nix::net::if_::if_nametoindex;
use nix::sys::socket::SockaddrStorage;

use super::text;

pub const RESOLV_CONF: &str = "/etc/resolv.conf";
/// Where systemd-resolved lists the servers that it forwards to.
pub const RESOLVED_UPSTREAMS: &str = "/run/systemd/resolve/resolv.conf";
const SYSTEM_RUNTIME_FOLDER: &str = "/run/holdfast";
const SOCKET_NAME: &str = "control.sock";

#[derive(Debug)]
pub struct Host {
    pub cores: usize,
    pub interfaces: Vec<Interface>,
    /// The text of [`RESOLV_CONF`].
    pub resolv_conf: io::Result<String>,
    /// The text of [`RESOLVED_UPSTREAMS`].
    pub resolved_upstreams: io::Result<String>,
    /// Reads a `resolv-file`.
    pub read: fn(&Path) -> io::Result<String>,
    /// holdfast's own folder in the runtime directory.
    pub runtime_folder: PathBuf,
}

/// One address of an interface; one without an address is listed for its name.
#[derive(Debug)]
pub struct Interface {
    pub name: String,
    pub index: u32,
    /// The address, with the prefix length of its subnet.
    pub address: Option<IpNet>,
}

impl Host {
    pub fn detect() -> Self {
        let interfaces = getifaddrs().into_iter().flatten();
        Self {
            cores: thread::available_parallelism().map_or(1, usize::from),
            interfaces: interfaces.map(Interface::from).collect(),
            resolv_conf: text::read_system_file(Path::new(RESOLV_CONF)),
            resolved_upstreams: text::read_system_file(Path::new(RESOLVED_UPSTREAMS)),
            read: text::read_system_file,
            runtime_folder: runtime_folder(),
        }
    }

    /// Whether what this host sends to `target` arrives at a socket bound to `listener`.
    pub fn reaches(&self, target: SocketAddr, listener: SocketAddr) -> bool {
        let ip = match target.ip().to_canonical() {
            IpAddr::V4(Ipv4Addr::UNSPECIFIED) => Ipv4Addr::LOCALHOST.into(),
            IpAddr::V6(Ipv6Addr::UNSPECIFIED) => Ipv6Addr::LOCALHOST.into(),
            ip => ip,
        };
        let local = ip.is_loopback() || self.addresses().any(|own| own.addr() == ip);
        let bound = match listener.ip().to_canonical() {
            IpAddr::V4(Ipv4Addr::UNSPECIFIED) => local && ip.is_ipv4(),
            // A wildcard IPv6 socket that systemd passes in may accept IPv4 too.
            IpAddr::V6(Ipv6Addr::UNSPECIFIED) => local,
            bound => bound == ip,
        };
        bound && target.port() == listener.port()
    }

    pub fn addresses(&self) -> impl Iterator<Item = IpNet> {
        self.interfaces.iter().filter_map(|i| i.address)
    }

    pub fn has_ipv6_loopback(&self) -> bool {
        self.addresses().any(|own| own.addr() == Ipv6Addr::LOCALHOST)
    }

    /// The addresses of the interface `name`, ready to bind.
    pub fn sockets_of(&self, name: &str, port: u16) -> impl Iterator<Item = SocketAddr> {
        let named = self.interfaces.iter().filter(move |i| i.name == name);
        named.filter_map(move |interface| match interface.address?.addr() {
            IpAddr::V6(ip) if ip.is_unicast_link_local() => {
                Some(SocketAddrV6::new(ip, port, 0, interface.index).into())
            }
            ip => Some((ip, port).into()),
        })
    }

    pub fn interface_index(&self, name: &str) -> Option<u32> {
        let interface = self.interfaces.iter().find(|i| i.name == name)?;
        Some(interface.index)
    }

    /// Where a daemon started from this process's environment puts its control socket.
    pub fn control_socket(&self) -> PathBuf {
        self.runtime_folder.join(SOCKET_NAME)
    }

    /// Where a client looks for the control socket: its own default, then the system service's.
    pub fn control_sockets(&self) -> Vec<PathBuf> {
        let system = Path::new(SYSTEM_RUNTIME_FOLDER).join(SOCKET_NAME);
        let mut sockets = vec![self.control_socket(), system];
        sockets.dedup();
        sockets
    }
}

/// A host with one core, no interfaces and no nameservers.
impl Default for Host {
    fn default() -> Self {
        Self {
            cores: 1,
            interfaces: Vec::new(),
            resolv_conf: Ok(String::new()),
            resolved_upstreams: Ok(String::new()),
            read: |_| Err(io::ErrorKind::NotFound.into()),
            runtime_folder: SYSTEM_RUNTIME_FOLDER.into(),
        }
    }
}

impl From<InterfaceAddress> for Interface {
    fn from(entry: InterfaceAddress) -> Self {
        let ip = |address: Option<SockaddrStorage>| -> Option<IpAddr> {
            let v4 = address?.as_sockaddr_in().map(|v4| v4.ip().into());
            v4.or_else(|| address?.as_sockaddr_in6().map(|v6| v6.ip().into()))
        };
        let parts = ip(entry.address).zip(ip(entry.netmask));
        let address = parts.map(|(ip, mask)| IpNet::with_netmask(ip, mask).unwrap_or(ip.into()));
        Self {
            index: if_nametoindex(entry.interface_name.as_str()).unwrap_or(0),
            name: entry.interface_name,
            address,
        }
    }
}

fn runtime_folder() -> PathBuf {
    // systemd joins a unit's several directories with colons.
    let folder = |name| env::split_paths(&env::var_os(name)?).find(|path| path.is_absolute());
    let is_root = nix::unistd::geteuid().is_root();
    match (folder("RUNTIME_DIRECTORY"), folder("XDG_RUNTIME_DIR")) {
        (Some(unit), _) => unit,
        (None, Some(user)) if !is_root => user.join("holdfast"),
        _ => SYSTEM_RUNTIME_FOLDER.into(),
    }
}
