//! What passes over the control socket, which is also what `--json` prints.
//!
//! A client writes one [`Request`] as a line of JSON. Each line that comes back is a [`Line`].
//! Times are in seconds unless their names say otherwise.

use std::fmt;
use std::io::{self, Write};
use std::net::{IpAddr, SocketAddr};

use serde::{Deserialize, Serialize};

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Request {
    Status,
    Dump {
        zone: Option<String>,
    },
    Explain {
        name: String,
        qtype: String,
    },
    Flush(Flush),
    Reload,
    Veto {
        address: IpAddr,
        seconds: f64,
    },
    ListVetoes,
    ClearVetoes {
        address: Option<IpAddr>,
    },
    /// Sent by a daemon that was started with `--take-over`. The daemon itself carries on from here.
    TakeOver,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Flush {
    Name { name: String, qtype: Option<String> },
    Zone(String),
    Stale,
    All,
}

/// As it is typed after `holdfast flush`.
impl fmt::Display for Flush {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Name { name, qtype: Some(qtype) } => write!(f, "{name} {qtype}"),
            Self::Name { name, qtype: None } => f.write_str(name),
            Self::Zone(zone) => write!(f, "--zone {zone}"),
            Self::Stale => f.write_str("--stale"),
            Self::All => f.write_str("--all"),
        }
    }
}

/// A reply is any number of items, and then `End` or `Error`. One that lacks both was cut short.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Line<T> {
    Item(T),
    End,
    Error(String),
}

/// Writes the lines of a reply.
pub struct ReplyWriter<W>(pub W);

impl<W: Write> ReplyWriter<W> {
    pub fn item(&mut self, item: impl Serialize) -> anyhow::Result<()> {
        Ok(self.line(&Line::Item(item))?)
    }

    pub fn line(&mut self, line: &impl Serialize) -> io::Result<()> {
        serde_json::to_writer(&mut self.0, line)?;
        self.0.write_all(b"\n")
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Status {
    pub version: String,
    pub uptime: f64,
    pub zones: Vec<ZoneStatus>,
    #[serde(default)]
    pub local: Vec<LocalStatus>,
    /// Null if there is none.
    pub shared_cache: Option<SharedCacheStatus>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct SharedCacheStatus {
    pub addresses: Vec<String>,
    pub prefix: String,
    /// The names of those that use it.
    pub zones: Vec<String>,
    /// `connecting`, `up`, `slow`, `rejecting` or `down`.
    pub state: String,
    /// How long it has been in that state.
    pub since: f64,
    pub error: Option<String>,
    pub queued_writes: usize,
    pub unsent_flushes: usize,
    /// Stale answers with a link from the fleet.
    pub answers: u64,
    /// Values that failed a check.
    pub ignored: u64,
}

/// The host name of an upstream or a watch.
#[derive(Debug, Serialize, Deserialize)]
pub struct HostNameStatus {
    pub name: String,
    /// The last good ones.
    pub addresses: Vec<IpAddr>,
    /// Why the latest lookup gave none.
    pub error: Option<String>,
}

/// One source of local data.
#[derive(Debug, Serialize, Deserialize)]
pub struct LocalStatus {
    /// `hosts-file`, `local-records`, `local-domains` or `zone`.
    pub kind: String,
    /// Of a zone or a domain.
    pub name: Option<String>,
    pub file: Option<String>,
    pub records: usize,
    /// What was skipped, or is likely to be a mistake.
    pub problems: Vec<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct ZoneStatus {
    pub name: String,
    pub discovery: bool,
    pub upstreams: Vec<UpstreamStatus>,
    /// The upstreams are the last that resolv.conf listed, and it now lists none that will do.
    #[serde(default)]
    pub upstreams_kept: bool,
    #[serde(default)]
    pub host_names: Vec<HostNameStatus>,
    pub client_timeout_ms: f64,
    pub fresh_entries: u64,
    pub stale_entries: u64,
    /// Those of the stale entries that clients are given now. The rest are only kept as fallbacks.
    #[serde(default)]
    pub served_stale_entries: u64,
    pub bytes: u64,
    pub capacity_bytes: u64,
    pub queries: u64,
    pub stale_answers: u64,
    pub failures: u64,
    /// From 0 to 1, since start. Null before the first query.
    pub hit_share: Option<f64>,
    /// Of the entries that were asked for in the last minute and are being served stale.
    pub oldest_stale: Option<OldestStale>,
    /// Null if the zone is not watched.
    pub watch: Option<WatchSummary>,
    /// Those that probes have found dead.
    pub dead_members: Vec<SocketAddr>,
    /// The parts of the zone whose denials are doubted.
    #[serde(default)]
    pub guarded: Vec<GuardStatus>,
    /// The questions that its upstreams have answered differently in the last minute.
    #[serde(default)]
    pub disputes: Vec<DisputeStatus>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct GuardStatus {
    pub domain: String,
    pub reason: String,
    pub since_evidence: f64,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct DisputeStatus {
    pub name: String,
    #[serde(rename = "type")]
    pub qtype: String,
    /// Those that lost or, in a tie, those that repeat the cached answer.
    pub upstreams: Vec<String>,
    pub tie: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct UpstreamStatus {
    pub address: String,
    pub up: bool,
    pub latency_ms: Option<f64>,
    pub error: Option<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct OldestStale {
    pub name: String,
    #[serde(rename = "type")]
    pub qtype: String,
    pub age: f64,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct WatchSummary {
    pub differences: u64,
    pub services: Vec<WatchStatus>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct WatchStatus {
    pub service: String,
    pub live: bool,
    pub since_proof: Option<f64>,
    pub error: Option<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct EntryReport {
    pub name: String,
    #[serde(rename = "type")]
    pub qtype: String,
    pub zone: String,
    pub state: EntryState,
    /// `DATA`, `CNAME`, `NODATA` or `NXDOMAIN`.
    pub answer: String,
    /// It is local data, and `source` says where it is written.
    #[serde(default)]
    pub local: bool,
    pub dnssec_ok: bool,
    pub checking_disabled: bool,
    /// A watch has a lease on it.
    pub watched: bool,
    pub age: f64,
    /// As it was stored.
    pub ttl: u32,
    /// Until it may no longer be served at all.
    pub window_left: f64,
    pub source: String,
    /// Each as `TYPE DATA`. An SRV record is followed by the addresses of its target.
    pub records: Vec<String>,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, strum::Display)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum EntryState {
    Fresh,
    Stale,
    /// Past its window, and not yet evicted.
    Expired,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Explained {
    pub name: String,
    #[serde(rename = "type")]
    pub qtype: String,
    pub links: Vec<LinkReport>,
    /// `fresh`, `stale`, `wait`, `servfail`, `refused` or `localhost`.
    pub outcome: String,
    pub description: String,
    /// The last link's records that vetoes leave out.
    pub vetoed: Vec<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct LinkReport {
    pub name: String,
    /// Null if no zone serves the name.
    pub zone: Option<String>,
    pub upstreams: Vec<UpstreamStatus>,
    #[serde(default)]
    pub host_names: Vec<HostNameStatus>,
    pub entry: Option<EntryReport>,
    pub last_failure: Option<FailureReport>,
    pub watch: Option<WatchSummary>,
    /// The domains of its zone whose denials are doubted.
    #[serde(default)]
    pub guarded: Vec<GuardStatus>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct FailureReport {
    pub cause: String,
    pub ago: f64,
    pub held_for: f64,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Removed {
    pub removed: usize,
    /// A flush has yet to reach the shared cache.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub unsent: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Reloaded {
    /// Keys that changed in the file, and keep their old values until a restart.
    pub needs_restart: Vec<String>,
    pub warnings: Vec<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct VetoReport {
    pub address: IpAddr,
    /// Null for a veto, which covers every port.
    pub port: Option<u16>,
    /// The zone whose probes found it dead; null for a veto.
    pub zone: Option<String>,
    /// Null for a dead member, which is left out until a probe succeeds.
    pub left: Option<f64>,
}

/// To the millisecond.
pub fn seconds(span: std::time::Duration) -> f64 {
    span.as_millis() as f64 / 1e3
}

pub fn millis(span: std::time::Duration) -> f64 {
    span.as_micros() as f64 / 1e3
}
