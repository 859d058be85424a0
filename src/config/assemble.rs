//! Turns a file's tables into settings: defaults, overrides, implied zones and cross-checks.

use std::collections::HashSet;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use hickory_proto::rr::Name;
use ipnet::IpNet;

use super::address::DNS_PORT;
use super::document::Source;
use super::error::Error;
use super::host::Host;
use super::keys::{self, POLICY_KEYS, SERVER_KEYS, ZONE_KEYS};
use super::settings::{Config, LogFormat, Policy, Probe, Server, Wanted, Zone, ZoneTls};
use super::table::Table;
use super::{nameservers, value, warnings, zone_name};

pub const MAX_ZONES: usize = 1024;

pub const DEFAULT_LISTEN: &[Wanted<SocketAddr>] = &[
    Wanted::required(SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), DNS_PORT)),
    Wanted::optional(SocketAddr::new(IpAddr::V6(Ipv6Addr::LOCALHOST), DNS_PORT)),
];

pub const LOOPBACK: [IpNet; 2] = [
    IpNet::new_assert(IpAddr::V4(Ipv4Addr::new(127, 0, 0, 0)), 8),
    IpNet::new_assert(IpAddr::V6(Ipv6Addr::LOCALHOST), 128),
];

/// What a file with no `[[zone]]` is taken to say.
const IMPLIED_ZONES: &str = r#"
[[zone]]
name = "consul"
upstreams = ["127.0.0.1:8600"]
discovery = true
"#;

/// The settings that `source` stands for. `listen`, unless empty, replaces its `listen`.
pub fn config(source: &Source<'_>, listen: &[SocketAddr]) -> Result<Config, Error> {
    let host = source.host;
    let toml = source.parse()?;
    let top = Table::top(source, &toml)?;
    let tables = top.zones()?;
    let server = server(&top, listen, host)?;
    // Checks the top level's policy keys, even those that every zone overrides.
    let root_policy = policy(Policy::defaults(false), &top, &top)?;

    let mut zones = match tables.as_slice() {
        [] => implied_zones(&top, &server, host)?,
        tables => zones(tables, &top, &server, host)?,
    };
    let mut warnings = Vec::new();
    if !zones.iter().any(|zone| zone.name.is_root()) {
        let upstreams = nameservers::usable(&server, host, &mut warnings);
        if !upstreams.is_empty() {
            zones.push(Zone { upstreams, policy: root_policy, ..Zone::blank() });
        }
    }
    warnings.extend(warnings::about(&server, &zones));
    Ok(Config { server, zones, warnings })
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
            state_file: None,
            control_socket: Wanted::optional(host.control_socket()),
            metrics_listen: None,
            log_level: tracing::Level::INFO,
            log_format: LogFormat::Text,
        }
    }
}

impl Zone {
    fn blank() -> Self {
        Self {
            name: Name::root(),
            upstreams: Vec::new(),
            tls: ZoneTls::default(),
            watch: None,
            probe: Probe::Off,
            probe_ports: Vec::new(),
            policy: Policy::defaults(false),
        }
    }
}

fn server(top: &Table<'_>, listen: &[SocketAddr], host: &Host) -> Result<Server, Error> {
    let mut server = Server::defaults(host);
    for key in SERVER_KEYS {
        top.apply(key, &mut server)?;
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

fn implied_zones(top: &Table<'_>, server: &Server, host: &Host) -> Result<Vec<Zone>, Error> {
    let source = Source::new(IMPLIED_ZONES, host);
    let toml = source.parse()?;
    let tables = Table::top(&source, &toml)?.zones()?;
    // The top level has been checked, so the only possible error is a listener on Consul's port.
    zones(&tables, top, server, host).map_err(|_| {
        let reason = "with no [[zone]], consul is forwarded to 127.0.0.1:8600, which is this \
                      resolver's own address; add a [[zone]] with Consul's address";
        top.error(keys::LISTEN, reason)
    })
}

fn zones(
    tables: &[Table<'_>],
    top: &Table<'_>,
    server: &Server,
    host: &Host,
) -> Result<Vec<Zone>, Error> {
    let mut zones = Vec::new();
    let mut seen = HashSet::new();
    for table in tables {
        let names = table.read(keys::NAME, |v| v.list(|item| zone_name::parse(&item.text()?)))?;
        let names = names.unwrap_or_default().concat();
        if names.is_empty() {
            return Err(table.error(keys::NAME, r#"a zone needs a name, such as "consul" or ".""#));
        }
        let zone = zone(table, top, server, host)?;
        for name in names {
            if !seen.insert(name.clone()) {
                let name = zone_name::show(&name);
                return Err(table.error(keys::NAME, format!("the zone {name} is given twice")));
            }
            if zones.len() == MAX_ZONES {
                return Err(table.error(keys::NAME, format!("expected at most {MAX_ZONES} zones")));
            }
            zones.push(Zone { name, ..zone.clone() });
        }
    }
    Ok(zones)
}

/// Reads every key of a zone except its name.
fn zone(table: &Table<'_>, top: &Table<'_>, server: &Server, host: &Host) -> Result<Zone, Error> {
    let mut zone = Zone::blank();
    for key in ZONE_KEYS {
        table.apply(key, &mut zone)?;
    }
    if zone.upstreams.is_empty() {
        let reason = r#"a zone needs upstreams, such as ["127.0.0.1:8600"]"#;
        return Err(table.error(keys::UPSTREAMS, reason));
    }
    for upstream in &zone.upstreams {
        if let Some(own) = server.listeners().find(|&own| host.reaches(upstream.addr, own)) {
            let reason = format!(
                "{upstream} is this resolver's own address (it listens on {own}), \
                 so queries would loop"
            );
            return Err(table.error(keys::UPSTREAMS, reason));
        }
    }
    zone.policy = policy(zone.policy, table, top)?;
    Ok(zone)
}

/// A zone's own keys beat the top level's, which beat the defaults in `policy`.
fn policy(mut policy: Policy, zone: &Table<'_>, top: &Table<'_>) -> Result<Policy, Error> {
    for key in POLICY_KEYS {
        let name = key.spec.name;
        // A zone that sets its own window has opted out of the top level's `serve-expired`.
        let own =
            zone.has(name) || (name == keys::SERVE_EXPIRED && zone.has(keys::SERVE_STALE_TTL));
        if own { zone } else { top }.apply(key, &mut policy)?;
    }
    let Policy { min_ttl, max_ttl, .. } = policy;
    if min_ttl > max_ttl {
        let key = if zone.has(keys::MIN_TTL) { keys::MIN_TTL } else { keys::MAX_TTL };
        let reason = format!("min-ttl ({min_ttl}s) is above max-ttl ({max_ttl}s)");
        return Err(zone.error(key, reason));
    }
    Ok(policy)
}
