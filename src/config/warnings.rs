//! Settings that are valid, but unlikely to do what their author hoped.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use super::address::CONSUL_DNS_PORT;
use super::settings::{Config, Probe, Server, Zone, ZoneTls};
use super::units::show_duration;
use super::watch::Watch;
use super::zone_name;

pub fn about(config: &Config) -> Vec<String> {
    let Config { server, zones, .. } = config;
    let listeners = server.listeners();
    let mut warnings: Vec<_> = listeners.filter_map(|addr| about_listener(addr, server)).collect();
    if server.identity.is_some() && server.listen_tls.is_empty() && server.listen_https.is_empty() {
        warnings.push("tls-cert has no effect without listen-tls or listen-https".to_owned());
    }
    let shares = zones.iter().any(|zone| zone.policy.share);
    warnings.extend(server.shared_cache.iter().flat_map(|shared| shared.warnings(shares)));
    for zone in zones {
        let name = zone_name::show(&zone.name);
        warnings.extend(about_zone(zone).iter().map(|warning| format!("zone {name}: {warning}")));
    }
    if consul_goes_to_default(config) {
        warnings.push(
            "no zone serves consul, so .consul names go to the upstreams of \".\"; add a [[zone]] \
             with name = \"consul\" or, if Consul is not used, set local-domains = [\"consul\"]"
                .to_owned(),
        );
    }
    warnings
}

/// The first `[[zone]]` in a file ends the implied `consul`, which is easy to overlook.
fn consul_goes_to_default(config: &Config) -> bool {
    let written = config.zones.iter().find(|zone| zone.name.is_root());
    let Some(default) = written.or(config.default_zone.as_ref()) else {
        return false;
    };
    let default_is_consul = default.policy.discovery
        || default
            .written_upstreams
            .iter()
            .any(|upstream| upstream.target.port() == CONSUL_DNS_PORT);
    let mut served = config.zone_names().chain(&config.server.local.domains);
    !default_is_consul && !served.any(zone_name::is_consul)
}

fn about_listener(addr: SocketAddr, server: &Server) -> Option<String> {
    let is_loopback = |ip: IpAddr| ip.to_canonical().is_loopback();
    let mut networks = server.allow.iter();
    if is_loopback(addr.ip()) {
        // A client of any address in 127.0.0.0/8 may come from any other.
        let alike = |ip: IpAddr| is_loopback(ip) && ip.is_ipv4() == addr.is_ipv4();
        let reachable = networks.any(|net| alike(net.addr()) || net.contains(&addr.ip()));
        (!reachable).then(|| {
            format!("allow leaves out loopback, so clients of {addr} get REFUSED; add it to allow")
        })
    } else {
        networks.all(|net| is_loopback(net.addr())).then(|| {
            format!(
                "the listener {addr} is wider than allow, so all but loopback clients get \
                 REFUSED; add their networks to allow"
            )
        })
    }
}

fn about_zone(zone: &Zone) -> Vec<String> {
    let mut warnings = Vec::new();
    let serves_stale = !zone.policy.serve_stale_ttl.is_zero();
    if zone_name::is_consul(&zone.name) && serves_stale && !zone.policy.discovery {
        warnings.push(
            "Consul's TTL-0 answers and large sets need `discovery = true` to be kept".to_owned(),
        );
    }
    if zone.tls != ZoneTls::default() && !zone.uses_tls() {
        warnings.push("the tls- keys have no effect: no upstream or watch is encrypted".to_owned());
    }
    warnings.extend(zone.watch.as_ref().and_then(Watch::warning));
    if zone.probe == Probe::Off && !zone.probe_ports.is_empty() {
        warnings.push("probe-ports has no effect while probe is off".to_owned());
    }
    if zone.policy.replica_grace >= Duration::from_secs(5) {
        let grace = show_duration(zone.policy.replica_grace);
        warnings.push(format!(
            "replica-grace is {grace}, longer than clients wait; a bare number counts seconds"
        ));
    }
    warnings
}
