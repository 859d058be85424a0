//! A double of a Consul agent on loopback: its DNS interface and its health endpoint, after
//! replies recorded from Consul 1.10.11. It has no PTR or NS records, and no prepared queries.

#![allow(dead_code, reason = "each target that includes this file uses a part")]

mod dns;
mod health;
mod member;
mod server;
mod state;

use std::collections::BTreeMap;
use std::io;
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::sync::Arc;
use std::thread;

#[allow(unused_imports, reason = "each target that includes this file uses a part")]
pub use dns::wire_name;
pub use member::Member;
use server::Server;
pub use state::Requests;

/// A running agent of datacenter `dc1`. It stops when dropped.
pub struct Consul {
    /// UDP and TCP.
    pub dns: SocketAddr,
    pub http: SocketAddr,
    server: Arc<Server>,
}

impl Consul {
    pub fn start() -> io::Result<Self> {
        let (udp, tcp) = bind_udp_and_tcp()?;
        let api = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
        let consul =
            Self { dns: udp.local_addr()?, http: api.local_addr()?, server: Arc::default() };
        let [over_udp, over_tcp, over_http] = [(); 3].map(|()| consul.server.clone());
        thread::spawn(move || over_udp.serve_udp(udp));
        thread::spawn(move || over_tcp.accept(tcp, Server::serve_tcp));
        thread::spawn(move || over_http.accept(api, Server::serve_http));
        consul.register("consul", Member { port: 8300, ..Member::new("server", "127.0.0.1") });
        Ok(consul)
    }

    /// Adds a member, or replaces the one on the same node.
    pub fn register(&self, service: &str, member: Member) {
        self.edit(service, |members| drop(members.insert(member.node.clone(), member)));
    }

    pub fn deregister(&self, service: &str, node: &str) {
        self.edit(service, |members| drop(members.remove(node)));
    }

    /// Changes a member's health, weight or anything else.
    pub fn update(&self, service: &str, node: &str, change: impl FnOnce(&mut Member)) {
        self.edit(service, |members| change(members.get_mut(node).expect("node is registered")));
    }

    /// Consul's `service_ttl` and `node_ttl`, which are 0 by default.
    pub fn set_ttl(&self, seconds: u32) {
        self.server.change(|state| state.ttl = seconds);
    }

    /// With the servers down the agent still answers, but with SERVFAIL and status 500.
    pub fn set_servers_down(&self, down: bool) {
        self.server.change(|state| state.servers_down = down);
    }

    /// Forgets every service but `consul`, and starts the index again, as new servers do.
    pub fn wipe(&self) {
        self.server.change(|state| state.services.retain(|name, _| name == "consul"));
    }

    /// Makes the health endpoint give empty lists, as it does to a token that may read nothing.
    pub fn hide_from_watches(&self, hidden: bool) {
        self.server.change(|state| state.hidden = hidden);
    }

    /// Like SIGSTOP: sockets stay open, and what arrives is answered after [`Self::thaw`].
    pub fn freeze(&self) {
        self.server.change(|state| state.frozen = true);
    }

    pub fn thaw(&self) {
        self.server.change(|state| state.frozen = false);
    }

    pub fn requests(&self) -> Requests {
        self.server.state.lock().requests
    }

    fn edit(&self, service: &str, change: impl FnOnce(&mut BTreeMap<String, Member>)) {
        self.server.change(|state| {
            let index = state.latest_index() + 1;
            let service = state.services.entry(service.to_lowercase()).or_default();
            service.index = index;
            change(&mut service.members);
        });
    }
}

impl Drop for Consul {
    fn drop(&mut self) {
        self.server.change(|state| state.stopped = true);
        // Only a caller gets a thread out of `accept` or `recv_from`.
        let _ = [self.dns, self.http].map(TcpStream::connect);
        let _ = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0)).and_then(|s| s.send_to(&[], self.dns));
    }
}

/// A free loopback port, bound for both transports.
pub fn bind_udp_and_tcp() -> io::Result<(UdpSocket, TcpListener)> {
    let bind = || {
        let tcp = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
        Ok((UdpSocket::bind(tcp.local_addr()?)?, tcp))
    };
    (0..16).fold(bind(), |bound, _| bound.or_else(|_| bind()))
}
