//! The effective settings, with every default filled in.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use hickory_proto::rr::Name;
use ipnet::IpNet;

use super::local::{Local, LocalZone};
use super::roots::RootCache;
use super::shared_cache::SharedCache;
use super::target::{HostName, HostNameUse};
use super::upstream::{MAX_UPSTREAMS, Protocol, Upstream, Written};
use super::value::without_repeats;
use super::watch::Watch;

/// A checked configuration.
#[derive(Debug, Clone)]
pub struct Config {
    pub server: Server,
    /// Every zone that is forwarded, the implied `consul` and `.` included.
    pub zones: Vec<Zone>,
    pub local_zones: Vec<LocalZone>,
    /// The implied zone `.` without its upstreams, unless the file has a zone `.` of its own.
    pub default_zone: Option<Zone>,
    /// The top level's `rotate`, which applies to local data.
    pub rotates_local: bool,
    pub host_name_uses: Vec<HostNameUse>,
    /// What start-up and `holdfast check` should say about settings that are valid but surprising.
    pub warnings: Vec<String>,
}

impl Config {
    pub fn without_zones(server: Server) -> Self {
        let (zones, local_zones, host_name_uses, warnings) = Default::default();
        Self {
            server,
            zones,
            local_zones,
            default_zone: None,
            rotates_local: true,
            host_name_uses,
            warnings,
        }
    }

    /// Adds the implied zone `.`, if the file leaves room for one and there are `nameservers`.
    pub fn add_default_zone(&mut self, nameservers: &[SocketAddr]) {
        if let Some(zone) = self.default_zone.clone().filter(|_| !nameservers.is_empty()) {
            let plain = |&addr| Upstream { addr, protocol: Protocol::Udp };
            self.zones.push(Zone { upstreams: nameservers.iter().map(plain).collect(), ..zone });
        }
    }

    /// Every use of a host name. A name that is used twice comes twice.
    pub fn host_names(&self) -> impl Iterator<Item = &HostName> {
        self.zones.iter().flat_map(Zone::host_names)
    }

    /// The names of all zones, forwarded or local.
    pub fn zone_names(&self) -> impl Iterator<Item = &Name> {
        let local = self.local_zones.iter().map(|zone| &zone.name);
        self.zones.iter().map(|zone| &zone.name).chain(local)
    }
}

/// The server keys.
#[derive(Debug, Clone, PartialEq)]
pub struct Server {
    /// The addresses of `listen`, then those of `listen-when-present`.
    pub listen: Vec<Wanted<SocketAddr>>,
    pub listen_tls: Vec<SocketAddr>,
    pub listen_https: Vec<SocketAddr>,
    /// Present whenever there is an encrypted listener.
    pub identity: Option<Identity>,
    pub allow: Vec<IpNet>,
    pub threads: usize,
    /// In bytes.
    pub cache_size: u64,
    pub max_udp_size: u16,
    pub local: Local,
    /// Where the nameservers of the implied zone `.` are listed, if not in the system's files.
    pub resolv_file: Option<PathBuf>,
    pub state_file: Option<PathBuf>,
    pub control_socket: Wanted<PathBuf>,
    pub metrics_listen: Option<SocketAddr>,
    pub log_level: tracing::Level,
    pub log_format: LogFormat,
    pub shared_cache: Option<SharedCache>,
}

impl Server {
    /// Every address that takes queries, plain or encrypted.
    pub fn listeners(&self) -> impl Iterator<Item = SocketAddr> {
        let encrypted = self.listen_tls.iter().chain(&self.listen_https);
        let plain = self.listen.iter().map(|wanted| wanted.at);
        plain.chain(encrypted.copied())
    }
}

/// Something to bind. Start-up goes on without an `optional` one, whatever the error.
#[derive(Debug, Clone, PartialEq)]
pub struct Wanted<T> {
    pub at: T,
    pub required: bool,
    /// It is bound even while the host lacks its address, and works whenever the host has it.
    pub when_present: bool,
}

impl<T> Wanted<T> {
    pub const fn required(at: T) -> Self {
        Self { at, required: true, when_present: false }
    }

    pub const fn optional(at: T) -> Self {
        Self { at, required: false, when_present: false }
    }

    pub const fn when_present(at: T) -> Self {
        Self { at, required: false, when_present: true }
    }
}

/// A certificate chain and its private key, as PEM files.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Identity {
    pub cert: PathBuf,
    pub key: PathBuf,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum LogFormat {
    Text,
    Json,
}

/// A `[[zone]]` that is forwarded to upstreams.
#[derive(Debug, Clone, PartialEq)]
pub struct Zone {
    /// Lower case and fully qualified.
    pub name: Name,
    /// At most `MAX_UPSTREAMS`, without repeats. There are none while the zone has only host names
    /// that have not been looked up.
    pub upstreams: Vec<Upstream>,
    /// The `upstreams` key, host names included. The implied zone `.` has none.
    pub written_upstreams: Vec<Written>,
    pub upstream_order: UpstreamOrder,
    /// A name that always exists. Without one, the wipe guard tries those of Consul and Kubernetes.
    pub sentinel: Option<Name>,
    pub tls: ZoneTls,
    pub watch: Option<Watch>,
    pub probe: Probe,
    pub probe_ports: Vec<u16>,
    pub policy: Policy,
}

impl Zone {
    /// The host names of its upstreams and its watch.
    pub fn host_names(&self) -> impl Iterator<Item = &HostName> {
        self.upstream_names().chain(self.watch.iter().filter_map(Watch::host_name))
    }

    pub fn upstream_names(&self) -> impl Iterator<Item = &HostName> {
        self.written_upstreams.iter().filter_map(|written| written.target.host_name())
    }

    /// Makes an upstream of each usable one of a host name's `addresses`, where that name stands in
    /// the list. The names share the room that the written addresses leave.
    pub fn add_named_upstreams<'a>(
        &mut self,
        addresses: impl Fn(&HostName) -> &'a [IpAddr],
        is_usable: impl Fn(SocketAddr) -> bool,
    ) {
        let names = self.upstream_names().count();
        let room = MAX_UPSTREAMS + names - self.written_upstreams.len();
        let Some(share) = room.checked_div(names) else { return };
        let upstreams = self.written_upstreams.iter().flat_map(|Written { target, protocol }| {
            let at_port = |&ip| SocketAddr::new(ip, target.port());
            let addrs = match target.host_name() {
                Some(host) => {
                    addresses(host).iter().map(at_port).filter(|&addr| is_usable(addr)).collect()
                }
                None => target.addresses(),
            };
            addrs.into_iter().take(share).map(|addr| Upstream { addr, protocol: protocol.clone() })
        });
        self.upstreams = without_repeats(upstreams.collect());
    }

    /// Whether an upstream or the watch is encrypted.
    pub fn uses_tls(&self) -> bool {
        self.has_encrypted_upstreams() || self.watch.as_ref().is_some_and(Watch::uses_tls)
    }

    pub fn has_encrypted_upstreams(&self) -> bool {
        let plain = |upstream: &Written| matches!(upstream.protocol, Protocol::Udp | Protocol::Tcp);
        !self.written_upstreams.iter().all(plain)
    }
}

/// The roots that verify a zone's encrypted upstreams and watch, and the client certificate.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct ZoneTls {
    /// The system's roots if absent.
    pub ca: Option<PathBuf>,
    pub identity: Option<Identity>,
    pub roots: RootCache,
}

/// Which of a zone's upstreams is asked first.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum UpstreamOrder {
    Quickest,
    /// The first that is up, since they may not all know the same names.
    Listed,
}

/// What a client gets in an outage if nothing is cached for its question.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum UnknownInOutage {
    Servfail,
    Nxdomain,
}

impl ZoneTls {
    /// The same, with the roots that `watch` brings if there are no others.
    pub fn for_watch(&self, watch: &Watch) -> Self {
        Self { ca: self.ca.clone().or_else(|| watch.default_ca()), ..self.clone() }
    }
}

/// When a zone's members are probed.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Probe {
    Off,
    Stale,
    Always,
}

/// The policy keys of one zone. TTLs are whole seconds.
#[derive(Debug, Clone, PartialEq)]
pub struct Policy {
    pub discovery: bool,
    pub serve_stale_ttl: Duration,
    pub client_timeout: ClientTimeout,
    pub reply_ttl: u32,
    pub stale_zero_ttl: bool,
    pub prefetch: bool,
    pub keep_warm: Duration,
    pub retry_interval: Duration,
    pub upstream_timeout: Duration,
    pub replica_grace: Duration,
    pub min_ttl: u32,
    pub max_ttl: u32,
    pub max_negative_ttl: u32,
    pub rotate: bool,
    pub wipe_guard: bool,
    pub stale_over_negative: Duration,
    pub unknown_in_outage: UnknownInOutage,
    pub share: bool,
}

impl Policy {
    /// The policy of a zone that sets no policy key.
    pub fn defaults(discovery: bool) -> Self {
        let ordinary = Self {
            discovery,
            serve_stale_ttl: Duration::from_hours(1),
            client_timeout: ClientTimeout::Fixed(Duration::from_millis(500)),
            reply_ttl: 30,
            stale_zero_ttl: false,
            prefetch: true,
            keep_warm: Duration::ZERO,
            retry_interval: Duration::from_secs(5),
            upstream_timeout: Duration::from_secs(10),
            replica_grace: Duration::ZERO,
            min_ttl: 0,
            max_ttl: 86_400,
            max_negative_ttl: 3600,
            rotate: true,
            wipe_guard: discovery,
            stale_over_negative: Duration::ZERO,
            unknown_in_outage: UnknownInOutage::Servfail,
            share: discovery,
        };
        if !discovery {
            return ordinary;
        }
        Self {
            stale_zero_ttl: true,
            keep_warm: Duration::from_mins(10),
            replica_grace: Duration::from_millis(50),
            max_negative_ttl: 5,
            ..ordinary
        }
    }
}

/// How long a client waits before it gets stale data.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum ClientTimeout {
    Fixed(Duration),
    /// Follows the zone's recent upstream latency.
    Auto,
}
