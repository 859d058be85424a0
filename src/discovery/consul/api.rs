//! The one request that is made of Consul: a read of a service's healthy members.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::Duration;

use futures_util::future::BoxFuture;
use hyper::StatusCode;

use crate::discovery::watch::registry::Service;

/// How long a blocking query waits if nothing changes. Its return then serves as a heartbeat.
pub const WAIT: Duration = Duration::from_secs(5);

/// A client of one agent, with at most one connection. Tests put a simulated one here.
pub trait Client: Send + Sync {
    /// A client of the same agent, with a connection of its own.
    fn another(&self) -> Box<dyn Client>;

    fn read<'a>(&'a mut self, service: &'a Service, mode: Mode) -> BoxFuture<'a, ReadResult>;
}

pub type ReadResult = Result<Reading, ReadError>;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Mode {
    /// From any server, once the index has passed this one or [`WAIT`] is over. 0 does not wait.
    After(u64),
    /// From the leader, which first checks that it still is the leader.
    Consistent,
}

#[derive(Debug, Clone)]
pub struct Reading {
    /// The position in Consul's log of the service's last change.
    pub index: u64,
    pub known_leader: bool,
    /// How long before it answered the server last heard from its leader.
    pub last_contact: Duration,
    /// The token may not see every member.
    pub filtered: bool,
    pub members: BTreeSet<Member>,
}

/// A member that DNS should list.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Member {
    /// What SRV answers give.
    pub host: Host,
    /// What A and AAAA answers give. Tagged addresses can give a member one of each.
    pub ipv4: Option<Host>,
    pub ipv6: Option<Host>,
    /// A check is warning, so an agent with `only_passing` leaves it out.
    pub warning: bool,
    pub port: u16,
    pub weight: u16,
    /// In lower case.
    pub tags: BTreeSet<String>,
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Host {
    Address(IpAddr),
    /// In lower case, with the last dot.
    Name(String),
}

#[derive(Debug, thiserror::Error)]
pub enum ReadError {
    #[error("the agent refused the token (HTTP 403)")]
    Forbidden,
    /// With the wait that the agent asked for.
    #[error("the agent is limiting requests (HTTP 429)")]
    Throttled(Duration),
    #[error("the agent answered HTTP {0}")]
    Status(StatusCode),
    #[error("no reply from the agent")]
    Timeout,
    #[error("{0:#}")]
    Other(#[from] anyhow::Error),
}
