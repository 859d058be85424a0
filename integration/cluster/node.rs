//! One Consul process, server or client, on a loopback address of its own.

use std::fs;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::process::Command;

use hickory_proto::rr::RecordType;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::support::*;

/// The token that may do anything.
pub const MANAGEMENT_TOKEN: &str = "00000000-0000-4000-8000-000000000001";

pub struct Node {
    pub address: Ipv4Addr,
    /// Absent while it is down. It comes before the folder, so that it is dropped first.
    process: Option<Process>,
    binary: PathBuf,
    folder: TempDir,
}

impl Node {
    /// Starts a node with `settings` on top of those that all share.
    pub fn new(binary: PathBuf, address: Ipv4Addr, settings: Value) -> Self {
        let host = address.octets()[3];
        let shared = json!({
            "node_name": format!("node-{host}"),
            // A node that comes back without its data is still the same node to the others.
            "node_id": format!("00000000-0000-4000-9000-{host:012}"),
            "bind_addr": address,
            "client_addr": address,
            "data_dir": "data",
            "disable_update_check": true,
            "disable_coordinates": true,
            "primary_datacenter": "dc1",
            "retry_interval": "1s",
            "performance": { "raft_multiplier": 1, "rpc_hold_timeout": "1s" },
            "acl": {
                "enabled": true,
                "default_policy": "deny",
                "tokens": { "agent": MANAGEMENT_TOKEN },
            },
        });
        let folder = TempDir::new().unwrap();
        fs::write(folder.path().join("1.json"), shared.to_string()).unwrap();
        fs::write(folder.path().join("2.json"), settings.to_string()).unwrap();
        let mut node = Self { address, process: None, binary, folder };
        node.start();
        node
    }

    pub fn start(&mut self) {
        let mut command = Command::new(&self.binary);
        command.args(["agent", "-config-dir", "."]).current_dir(&self.folder);
        self.process = Some(Process::spawn(&mut command));
    }

    pub fn kill(&mut self) {
        self.process = None;
    }

    /// Kills it, and deletes all that it has stored.
    pub fn wipe(&mut self) {
        self.kill();
        fs::remove_dir_all(self.folder.path().join("data")).unwrap();
    }

    pub fn process(&self) -> &Process {
        self.process.as_ref().expect("the node is running")
    }

    pub fn dns(&self) -> SocketAddr {
        (self.address, 8600).into()
    }

    pub fn http(&self) -> SocketAddr {
        (self.address, 8500).into()
    }

    pub fn ask(&self, name: &str, kind: RecordType) -> Reply {
        Transport::Udp.at(self.dns()).ask(name, kind)
    }

    /// Waits until its DNS gives `rcode` for the address of `name`.
    #[track_caller]
    pub fn wait_until_it_says(&self, name: &str, rcode: hickory_proto::op::ResponseCode) {
        wait_until("the node listens", || http::get(self.http(), "/").is_ok());
        let what = format!("{} says {rcode} for {name}", self.address);
        wait_until(&what, || self.ask(name, A).rcode() == rcode);
    }

    #[track_caller]
    pub fn wait_until_it_lists(&self, name: &str, members: &[&str]) {
        wait_until(&format!("{name} has {members:?}"), || self.ask(name, A).data() == members);
    }

    /// Calls the HTTP API until that succeeds, since an election can fail any one call.
    #[track_caller]
    pub fn call(&self, verb: &str, path: &str, body: Value) -> Value {
        let separator = if path.contains('?') { '&' } else { '?' };
        let path = format!("/v1/{path}{separator}token={MANAGEMENT_TOKEN}");
        let body = if body.is_null() { String::new() } else { body.to_string() };
        let reply = wait_for(&format!("{verb} {path} succeeds"), || {
            http::request(self.http(), verb, &path, &body).ok().filter(|(status, _)| *status == 200)
        });
        serde_json::from_str(&reply.1).unwrap_or_default()
    }
}
