//! Turns a file's tables into settings: defaults, overrides, implied zones and cross-checks.

use std::collections::HashSet;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use hickory_proto::rr::Name;
use ipnet::IpNet;

use super::address::DNS_PORT;
use super::document::Source;
use super::error::Error;
use super::host::Host;
use super::keys::{self, SERVER_KEYS};
use super::local::Local;
use super::roots::RootCache;
use super::settings::{Config, LogFormat, Server, Wanted};
use super::table::Table;
use super::{nameservers, value, warnings, zones};

pub use super::zones::MAX_ZONES;

pub const DEFAULT_LISTEN: &[Wanted<SocketAddr>] = &[
    Wanted::required(SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), DNS_PORT)),
    Wanted::optional(SocketAddr::new(IpAddr::V6(Ipv6Addr::LOCALHOST), DNS_PORT)),
];

pub const LOOPBACK: [IpNet; 2] = [
    IpNet::new_assert(IpAddr::V4(Ipv4Addr::new(127, 0, 0, 0)), 8),
    IpNet::new_assert(IpAddr::V6(Ipv6Addr::LOCALHOST), 128),
];

/// The settings that `source` stands for. `listen`, unless empty, replaces its `listen`.
pub fn config(source: &Source<'_>, listen: &[SocketAddr]) -> Result<Config, Error> {
    let (mut config, host) = (without_nameservers(source, listen)?, source.host);
    let is_own = |addr| config.server.listeners().any(|own| host.reaches(addr, own));
    let nameservers = nameservers::choose(&config, host, is_own, &[]);
    config.add_default_zone(&nameservers.in_use);
    config.warnings.extend(nameservers.warnings);
    Ok(config)
}

/// The same, but the implied zone `.` is not yet among the zones.
pub fn without_nameservers(source: &Source<'_>, listen: &[SocketAddr]) -> Result<Config, Error> {
    let host = source.host;
    let toml = source.parse()?;
    let top = Table::top(source, &toml)?;
    let tables = top.zones()?;
    let server = server(&top, listen, host)?;
    let default_zone = zones::default_zone(&top)?;
    let mut config = Config::without_zones(server);
    zones::add(&mut config, &tables, &top, host)?;
    let has_root = config.zone_names().any(Name::is_root);
    config.rotates_local = default_zone.policy.rotate;
    config.default_zone = (!has_root).then_some(default_zone);
    let roots = RootCache::default();
    config.zones.iter_mut().for_each(|zone| zone.tls.roots = roots.clone());
    config.warnings.extend(warnings::about(&config));
    Ok(config)
}

impl Server {
    fn defaults(host: &Host) -> Self {
        Self {
            listen: DEFAULT_LISTEN.to_vec(),
            listen_tls: Vec::new(),
            listen_https: Vec::new(),
            identity: None,
            allow: LOOPBACK.to_vec(),
            threads: host.cores.min(4),
            cache_size: 64 * bytesize::MIB,
            max_udp_size: 1232,
            local: Local::default(),
            resolv_file: None,
            state_file: None,
            control_socket: Wanted::optional(host.control_socket()),
            metrics_listen: None,
            log_level: tracing::Level::INFO,
            log_format: LogFormat::Text,
            shared_cache: None,
        }
    }
}

fn server(top: &Table<'_>, listen: &[SocketAddr], host: &Host) -> Result<Server, Error> {
    let mut server = Server::defaults(host);
    for key in SERVER_KEYS {
        top.apply(key, &mut server)?;
    }
    if let Some(reason) = server.shared_cache.as_ref().and_then(|shared| shared.conflict()) {
        return Err(top.error("shared-cache", reason));
    }
    if !listen.is_empty() {
        let listen = value::without_repeats(listen.to_vec());
        server.listen = listen.into_iter().map(Wanted::required).collect();
    }
    if server.listeners().next().is_none() {
        return Err(top.error(keys::LISTEN, "expected at least one address to listen on"));
    }

    let mut taken: HashSet<_> = server.listen.iter().map(|wanted| wanted.at).collect();
    for (key, addrs) in [
        (keys::LISTEN_TLS, server.listen_tls.as_slice()),
        (keys::LISTEN_HTTPS, server.listen_https.as_slice()),
        (keys::METRICS_LISTEN, server.metrics_listen.as_slice()),
    ] {
        if let Some(addr) = addrs.iter().find(|addr| addr.port() != 0 && !taken.insert(**addr)) {
            return Err(top.error(key, format!("another listener already has {addr}")));
        }
    }
    Ok(server)
}
