//! A double of an API server and of CoreDNS, after kube-apiserver 1.36 and CoreDNS 1.13.

mod api;
mod dns;
mod log;

use std::io;
use std::net::SocketAddr;

use serde_json::{Value, json};
use tokio::net::TcpListener;
use tokio::sync::watch;
use tokio::task::JoinSet;

use super::objects::{collection, name};
use crate::support::{Certificates, RUNTIME, Upstream, free_addr};
pub use api::token;
use log::{Change, Log};

/// It stops when dropped.
pub struct Double {
    pub api: SocketAddr,
    pub dns: Upstream,
    log: watch::Sender<Log>,
    _task: JoinSet<io::Result<()>>,
}

impl Double {
    pub fn start(certificates: Certificates) -> Self {
        let (api, log, mut task) = (free_addr(), watch::Sender::default(), JoinSet::new());
        RUNTIME.block_on(async {
            let listener = TcpListener::bind(api).await.unwrap();
            task.spawn(api::serve(listener, certificates.server("h2", false), log.clone()));
        });
        let seen = log.subscribe();
        let dns = Upstream::scripted(move |asked| Some(dns::reply(&seen.borrow(), &asked.query)));
        Self { api, dns, log, _task: task }
    }

    pub fn apply(&self, object: Value) {
        let is_same =
            |old: &&Value| collection(old) == collection(&object) && name(old) == name(&object);
        let exists = self.log.borrow().objects(None).iter().any(is_same);
        self.push(Change::Object(if exists { "MODIFIED" } else { "ADDED" }, object));
    }

    pub fn delete(&self, object: Value) {
        self.push(Change::Object("DELETED", object));
    }

    /// Sends a line to the open watches of `service`.
    pub fn inject(&self, service: &str, line: impl ToString) {
        self.push(Change::Line(service.to_owned(), line.to_string()));
    }

    /// Sends every watch a bookmark, and ends it. Returns the bookmark's version.
    pub fn end_watches(&self) -> usize {
        self.push(Change::End);
        self.log.borrow().version()
    }

    /// Tells the watches of `service` that their version has been compacted away.
    pub fn expire(&self, service: &str) {
        let status =
            json!({ "kind": "Status", "status": "Failure", "reason": "Expired", "code": 410 });
        self.inject(service, json!({ "type": "ERROR", "object": status }));
    }

    /// Answers requests with 429 and this `Retry-After`, or stops doing so.
    pub fn throttle(&self, seconds: Option<u64>) {
        self.log.send_modify(|log| log.retry_after = seconds);
    }

    /// Starts again with an empty etcd. Watches that are open hear nothing of it.
    pub fn wipe(&self) {
        self.log.send_modify(|log| log.changes.clear());
    }

    /// The path and query of each request so far, decoded, and when it came.
    pub fn requests(&self) -> Vec<(std::time::Instant, String)> {
        self.log.borrow().requests.clone()
    }

    fn push(&self, change: Change) {
        self.log.send_modify(|log| log.push(change));
    }
}
