//! Turns `[[zone]]` tables into zones, forwarded or local, and checks them against the other keys.

use std::collections::HashSet;

use hickory_proto::rr::Name;

use super::document::Source;
use super::error::Error;
use super::host::Host;
use super::keys::{self, LOCAL_ZONE_KEYS, POLICY_KEYS, ZONE_KEYS};
use super::local::LocalZone;
use super::settings::{Config, Policy, Probe, Server, UpstreamOrder, Zone, ZoneTls};
use super::table::Table;
use super::target::HostNameUse;
use super::zone_name;

pub const MAX_ZONES: usize = 1024;
const MAX_HOST_NAMES: usize = 256;

/// What a file with no `[[zone]]` is taken to say.
const IMPLIED_ZONES: &str = r#"
[[zone]]
name = "consul"
upstreams = ["127.0.0.1:8600"]
discovery = true
"#;

/// Adds the zones of `tables` to `config` or, if there are none, the implied `consul`.
pub fn add(
    config: &mut Config,
    tables: &[Table<'_>],
    top: &Table<'_>,
    host: &Host,
) -> Result<(), Error> {
    if !tables.is_empty() {
        return add_tables(config, tables, top, host);
    }
    let source = Source::new(IMPLIED_ZONES, host);
    let toml = source.parse()?;
    let tables = Table::top(&source, &toml)?.zones()?;
    // The top level has been checked, so the only possible error is a listener on Consul's port.
    add_tables(config, &tables, top, host).map_err(|_| {
        let reason = "with no [[zone]], consul is forwarded to 127.0.0.1:8600, which is this \
                      resolver's own address; add a [[zone]] with Consul's address";
        top.error(keys::LISTEN, reason)
    })
}

/// The implied zone `.`, without its upstreams. Making it checks the top level's policy keys, even
/// those that every zone overrides.
pub fn default_zone(top: &Table<'_>) -> Result<Zone, Error> {
    // The C library asks nameservers in order, and sites rely on that to list their own first.
    let upstream_order = UpstreamOrder::Listed;
    Ok(Zone { upstream_order, policy: policy(Policy::defaults(false), top, top)?, ..Zone::blank() })
}

impl Zone {
    fn blank() -> Self {
        Self {
            name: Name::root(),
            upstreams: Vec::new(),
            written_upstreams: Vec::new(),
            upstream_order: UpstreamOrder::Quickest,
            sentinel: None,
            tls: ZoneTls::default(),
            watch: None,
            probe: Probe::Off,
            probe_ports: Vec::new(),
            policy: Policy::defaults(false),
        }
    }
}

fn add_tables(
    config: &mut Config,
    tables: &[Table<'_>],
    top: &Table<'_>,
    host: &Host,
) -> Result<(), Error> {
    let (mut seen, mut host_names) = (HashSet::new(), HashSet::new());
    for table in tables {
        let names = names(table, &mut seen)?.into_iter();
        if table.has(keys::RECORDS) || table.has(keys::FILE) {
            let zone = local_zone(table, &mut config.warnings)?;
            config.local_zones.extend(names.map(|name| LocalZone { name, ..zone.clone() }));
        } else {
            let zone = zone(table, top, &config.server, host)?;
            if let Some(sentinel) = &zone.sentinel
                && !names.clone().any(|name| name.zone_of(sentinel))
            {
                return Err(table.error(keys::SENTINEL, "expected a name within this zone"));
            }
            if zone.upstream_names().next().is_some() {
                let location = table.location(keys::UPSTREAMS);
                let uses =
                    names.clone().map(|zone| HostNameUse { zone, location: location.clone() });
                config.host_name_uses.extend(uses);
            }
            host_names.extend(zone.host_names().map(|host| host.name().clone()));
            if host_names.len() > MAX_HOST_NAMES {
                let reason = format!("expected at most {MAX_HOST_NAMES} host names in all zones");
                return Err(table.error(keys::UPSTREAMS, reason));
            }
            config.zones.extend(names.map(|name| Zone { name, ..zone.clone() }));
        }
    }
    Ok(())
}

/// The names of a table's zones. `seen` has those of the tables before it.
fn names(table: &Table<'_>, seen: &mut HashSet<Name>) -> Result<Vec<Name>, Error> {
    let names = table.read(keys::NAME, keys::zone_names)?.unwrap_or_default();
    if names.is_empty() {
        return Err(table.error(keys::NAME, r#"a zone needs a name, such as "consul" or ".""#));
    }
    for name in &names {
        if !seen.insert(name.clone()) {
            let name = zone_name::show(name);
            return Err(table.error(keys::NAME, format!("the zone {name} is given twice")));
        }
        if seen.len() > MAX_ZONES {
            return Err(table.error(keys::NAME, format!("expected at most {MAX_ZONES} zones")));
        }
    }
    Ok(names)
}

/// Reads every key of a local zone except its name.
fn local_zone(table: &Table<'_>, warnings: &mut Vec<String>) -> Result<LocalZone, Error> {
    if table.has(keys::UPSTREAMS) {
        let reason = "a zone has either upstreams or records of its own; to override single \
                      names and forward the rest, use local-records above the first [[zone]]";
        return Err(table.error(keys::UPSTREAMS, reason));
    }
    if table.has(keys::RECORDS) && table.has(keys::FILE) {
        let reason =
            r#"a zone has either records or a file; for both, add "$INCLUDE FILE" to records"#;
        return Err(table.error(keys::FILE, reason));
    }
    for key in table.keys().filter(|key| ![keys::NAME, keys::RECORDS, keys::FILE].contains(key)) {
        warnings.push(table.error(key, "has no effect in a zone without upstreams").to_string());
    }
    let mut zone = LocalZone::default();
    for key in LOCAL_ZONE_KEYS {
        table.apply(key, &mut zone)?;
    }
    Ok(zone)
}

/// Reads every key of a forwarded zone except its name.
fn zone(table: &Table<'_>, top: &Table<'_>, server: &Server, host: &Host) -> Result<Zone, Error> {
    let mut zone = Zone::blank();
    for key in ZONE_KEYS {
        table.apply(key, &mut zone)?;
    }
    if zone.written_upstreams.is_empty() {
        let reason = r#"a zone needs upstreams, such as ["127.0.0.1:8600"], or records or a file"#;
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
