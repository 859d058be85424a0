//! The cluster, and what its operator can do to it.

use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::{env, fs};

use serde_json::{Value, json};

use super::node::{MANAGEMENT_TOKEN, Node};
use crate::support::*;

/// The agents' default token, with which Consul's DNS reads the catalog.
const DNS_TOKEN: &str = "00000000-0000-4000-8000-000000000002";
const WATCH_TOKEN: &str = "00000000-0000-4000-8000-000000000003";
const SERVERS: [Ipv4Addr; 3] =
    [Ipv4Addr::new(127, 0, 0, 11), Ipv4Addr::new(127, 0, 0, 12), Ipv4Addr::new(127, 0, 0, 13)];
const AGENT: Ipv4Addr = Ipv4Addr::new(127, 0, 0, 20);
const REMOTE_SERVER: Ipv4Addr = Ipv4Addr::new(127, 0, 0, 30);

/// The services that every cluster starts with. Each has one member, at [`MEMBER`].
pub const SERVICES: [&str; 5] = [
    "web.service.consul",
    "api.service.consul",
    "db.service.consul",
    "queue.service.consul",
    "mail.service.consul",
];
pub const WEB: &str = SERVICES[0];
pub const MEMBER: &str = "127.0.1.1";
pub const MEMBER_PORT: u16 = 9000;

pub struct Cluster {
    pub servers: [Node; 3],
    /// It logs each DNS query. Its default token is set through the API, and is not persisted.
    pub agent: Node,
    pub namespace: Namespace,
    binary: PathBuf,
}

impl Cluster {
    pub fn start() -> Self {
        let Some(binary) = env::var_os("CONSUL").filter(|binary| !binary.is_empty()) else {
            skip_even_in_ci("CONSUL names no binary".into());
        };
        let (binary, namespace) = (PathBuf::from(binary), Namespace::enter());
        let _turn = take_turn();
        let server = json!({
            "server": true,
            "bootstrap_expect": 3,
            "retry_join": ([&SERVERS[..], &[AGENT]].concat()),
            "acl": { "tokens": { "master": MANAGEMENT_TOKEN, "default": DNS_TOKEN } },
        });
        let servers = SERVERS.map(|address| Node::new(binary.clone(), address, server.clone()));
        let agent = json!({ "retry_join": SERVERS, "log_level": "debug" });
        let agent = Node::new(binary.clone(), AGENT, agent);
        let cluster = Self { servers, agent, namespace, binary };
        cluster.create_tokens();
        cluster.give_agent_its_token();
        SERVICES.iter().for_each(|name| cluster.register(name, MEMBER));
        cluster.wait_until_healthy();
        cluster
    }

    /// Starts the datacenter `dc2`, which is one server.
    pub fn start_remote_datacenter(&self) -> Node {
        let settings = json!({
            "server": true,
            "bootstrap_expect": 1,
            "datacenter": "dc2",
            "retry_join_wan": SERVERS,
            "retry_interval_wan": "1s",
            "acl": { "tokens": { "replication": MANAGEMENT_TOKEN } },
        });
        Node::new(self.binary.clone(), REMOTE_SERVER, settings)
    }

    /// A resolver in front of the agent.
    pub fn setup(&self, keys: &str) -> Setup {
        Setup::new().consul(self.agent.dns(), keys)
    }

    /// The keys of a watch through the agent, with a token of its own.
    pub fn watch_keys(&self) -> String {
        let file = self.namespace.folder().join("watch.token");
        fs::write(&file, WATCH_TOKEN).unwrap();
        format!("watch = 'http://{}'\nwatch-token-file = {file:?}\n", self.agent.http())
    }

    /// Adds a member to the service of `name`, and waits until DNS lists it.
    pub fn register(&self, name: &str, address: &str) {
        self.register_unseen(name, address);
        wait_until("the member is listed", || {
            self.agent.ask(name, A).data().iter().any(|listed| listed == address)
        });
    }

    /// The same without the wait, for when DNS cannot read the catalog.
    pub fn register_unseen(&self, name: &str, address: &str) {
        let (service, datacenter) = service_and_datacenter(name);
        let registration = json!({
            "Datacenter": datacenter,
            "Node": address.replace('.', "-"),
            "Address": address,
            "Service": { "Service": service, "Port": MEMBER_PORT },
        });
        self.agent.call("PUT", "catalog/register", registration);
    }

    /// Removes the members at `address` from every service.
    pub fn remove_node(&self, address: &str) {
        self.agent.call("PUT", "catalog/deregister", json!({ "Node": address.replace('.', "-") }));
    }

    /// Removes the service of `name`, if its one member is at [`MEMBER`].
    pub fn deregister(&self, name: &str) {
        let (service, _) = service_and_datacenter(name);
        let removal = json!({ "Node": MEMBER.replace('.', "-"), "ServiceID": service });
        self.agent.call("PUT", "catalog/deregister", removal);
        self.agent.wait_until_it_says(name, NXDomain);
    }

    pub fn create_tokens(&self) {
        let rules = r#"service_prefix "" { policy = "read" } node_prefix "" { policy = "read" }"#;
        self.servers[0].call("PUT", "acl/policy", json!({ "Name": "read", "Rules": rules }));
        for token in [DNS_TOKEN, WATCH_TOKEN] {
            self.servers[0].call("PUT", "acl/token", token_body(token, true));
        }
    }

    pub fn give_agent_its_token(&self) {
        self.agent.call("PUT", "agent/token/default", json!({ "Token": DNS_TOKEN }));
    }

    /// Gives the DNS token its policy, or takes it away.
    pub fn let_dns_read(&self, may_read: bool) {
        let path = format!("acl/token/{}", accessor_of(DNS_TOKEN));
        self.agent.call("PUT", &path, token_body(DNS_TOKEN, may_read));
    }

    /// A server that is not the leader.
    pub fn follower(&self) -> &Node {
        let leader = wait_for("there is a leader", || {
            let leader = self.agent.call("GET", "status/leader", Value::Null);
            leader.as_str()?.parse::<std::net::SocketAddr>().ok()
        });
        self.servers.iter().find(|server| server.address != leader.ip()).unwrap()
    }

    /// Resets the Raft and RPC connections to and from `server`, until [`Self::reconnect`].
    pub fn cut_off(&self, server: &Node) {
        for end in ["--source", "--destination"] {
            let rule = format!(
                "--append INPUT {end} {} -p tcp --dport 8300 -j REJECT --reject-with tcp-reset",
                server.address
            );
            run_to_end(tool("iptables").args(rule.split(' '))).success();
        }
    }

    pub fn reconnect(&self) {
        run_to_end(tool("iptables").args(["--flush", "INPUT"])).success();
    }

    /// Waits until there is a leader, and every node has the services and the sentinel.
    pub fn wait_until_healthy(&self) {
        self.agent.call("GET", "catalog/services?consistent", Value::Null);
        for node in self.servers.iter().chain([&self.agent]) {
            for name in SERVICES.into_iter().chain(["consul.service.consul"]) {
                node.wait_until_it_says(name, NoError);
            }
        }
    }
}

fn service_and_datacenter(name: &str) -> (&str, &str) {
    match Vec::from_iter(name.split('.'))[..] {
        [service, "service", "consul"] => (service, "dc1"),
        [service, "service", datacenter, "consul"] => (service, datacenter),
        _ => panic!("{name} is not the plain name of a service"),
    }
}

fn token_body(secret: &str, may_read: bool) -> Value {
    let policies = Vec::from_iter(may_read.then(|| json!({ "Name": "read" })));
    json!({ "AccessorID": accessor_of(secret), "SecretID": secret, "Policies": policies })
}

fn accessor_of(secret: &str) -> String {
    secret.replace("-8000-", "-a000-")
}
