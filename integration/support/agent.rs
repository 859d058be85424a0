//! A Consul agent for tests that must pass against the double and the real thing alike.

use std::env;
use std::net::SocketAddr;
use std::process::Command;

use nix::sys::signal::Signal::{SIGCONT, SIGSTOP};
use serde_json::{Value, json};

use super::certificates::TRUSTED;
use super::consul::{Consul, Member};
use super::http;
use super::peers::Peer;
use super::ports::free_addr;
use super::relay::Relay;
use super::runner::skip_even_in_ci;

/// Like `tests!`, for tests that take an [`Agent`]. Each runs against both kinds.
macro_rules! agent_tests {
    ($($test:ident),* $(,)?) => {
        pub const TESTS: &[Test] = &[$(
            agent_tests!(@one $test double),
            agent_tests!(@one $test real),
        )*];
    };
    (@one $test:ident $kind:ident) => {
        Test {
            path: concat!(module_path!(), "::", stringify!($test), "::", stringify!($kind)),
            run: || $test(&Agent::$kind()),
        }
    };
}

pub struct Agent {
    pub dns: SocketAddr,
    pub http: SocketAddr,
    /// It wants a client certificate.
    pub https: SocketAddr,
    kind: Kind,
}

enum Kind {
    Double { consul: Consul, _https: Relay },
    Real(Peer),
}

impl Agent {
    pub fn double() -> Self {
        let consul = Consul::start().unwrap();
        let relay = Relay::decrypting(consul.http, TRUSTED.server("http/1.1", true));
        let (dns, http, https) = (consul.dns, consul.http, relay.addr);
        Self { dns, http, https, kind: Kind::Double { consul, _https: relay } }
    }

    pub fn real() -> Self {
        let Some(binary) = env::var_os("CONSUL").filter(|binary| !binary.is_empty()) else {
            skip_even_in_ci("CONSUL names no binary".into());
        };
        let http = free_addr();
        let peer = Peer::consul(&mut Command::new(binary), http);
        Self { dns: peer.listeners.dns, http, https: peer.listeners.https, kind: Kind::Real(peer) }
    }

    /// Adds members, or replaces those on the same nodes.
    pub fn register(&self, service: &str, members: impl IntoIterator<Item = Member>) {
        for member in members {
            match &self.kind {
                Kind::Double { consul, .. } => consul.register(service, member),
                Kind::Real(_) => self.put("register", &registration(service, &member)),
            }
        }
    }

    pub fn deregister(&self, service: &str, node: &str) {
        match &self.kind {
            Kind::Double { consul, .. } => consul.deregister(service, node),
            Kind::Real(_) => self.put("deregister", &json!({ "Node": node, "ServiceID": service })),
        }
    }

    pub fn freeze(&self) {
        match &self.kind {
            Kind::Double { consul, .. } => consul.freeze(),
            Kind::Real(peer) => peer.process.signal(SIGSTOP),
        }
    }

    pub fn thaw(&self) {
        match &self.kind {
            Kind::Double { consul, .. } => consul.thaw(),
            Kind::Real(peer) => peer.process.signal(SIGCONT),
        }
    }

    fn put(&self, action: &str, body: &Value) {
        let path = format!("/v1/catalog/{action}");
        let (status, reply) = http::request(self.http, "PUT", &path, &body.to_string()).unwrap();
        assert_eq!(status, 200, "{reply}");
    }
}

/// The node `SERVICE-INDEX`, at 192.0.2.(`index` + 1).
pub fn member(service: &str, index: u8) -> Member {
    Member::new(format!("{service}-{index}"), format!("192.0.2.{}", index + 1))
}

pub fn members(service: &str, count: u8) -> impl Iterator<Item = Member> {
    (0..count).map(move |index| member(service, index))
}

fn registration(service: &str, member: &Member) -> Value {
    let Member { node, address, lan_ipv6, port, tags, passing, weight } = member;
    let status = if *passing { "passing" } else { "critical" };
    json!({
        "Node": node,
        "Address": address,
        "TaggedAddresses": lan_ipv6.map(|address| json!({ "lan_ipv6": address })),
        "Service": {
            "ID": service, "Service": service, "Port": port, "Tags": tags,
            "Weights": { "Passing": weight, "Warning": 1 },
        },
        "Check": { "CheckID": service, "Name": service, "ServiceID": service, "Status": status },
    })
}
