//! dnsmasq.conf: its syntax, and its options.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};

use hickory_proto::rr::Name;
use ipnet::IpNet;

use super::directive::{Directive, Setting, no_counterpart};
use super::draft::{Draft, NO_CACHING};
use crate::config::address::{self, DNS_PORT};
use crate::config::assemble::LOOPBACK;
use crate::config::error::expected;
use crate::config::{Host, keys, upstream, zone_name};

const LISTENER_KEYS: &[&str] =
    &["port", "listen-address", "interface", "except-interface", "local-service"];
const SERVER_KEYS: &[&str] = &["server", "local", "rev-server", "no-resolv"];

/// The `key[=value[,value]...]` of a line, if it is not a comment.
pub fn settings(line: &str) -> Result<Vec<Setting>, String> {
    let mut fields = vec![String::new()];
    let (mut quoted, mut after_space) = (false, true);
    for c in line.chars() {
        let separator = if fields.len() == 1 { '=' } else { ',' };
        match c {
            '"' => quoted = !quoted,
            '#' if !quoted && after_space => break,
            c if !quoted && c == separator => fields.push(String::new()),
            c => fields.last_mut().into_iter().for_each(|field| field.push(c)),
        }
        after_space = c.is_whitespace();
    }
    let mut fields = fields.iter().map(|field| field.trim().to_owned());
    let (key, args): Setting = (fields.next().unwrap_or_default(), fields.collect());
    if quoted {
        Err("a quote is not closed".to_owned())
    } else if key.is_empty() && args.is_empty() {
        Ok(Vec::new())
    } else if key.is_empty() || key.contains(char::is_whitespace) {
        Err("expected `option` or `option=value`".to_owned())
    } else {
        Ok(vec![(key.trim_start_matches("--").to_owned(), args)])
    }
}

/// Whether `conf-dir` takes a file: a filter `*.conf` requires that ending, and `.bak` excludes it.
pub fn reads_file(name: &str, filters: &[String]) -> bool {
    let editor_file = name.starts_with('.')
        || name.ends_with('~')
        || (name.starts_with('#') && name.ends_with('#'));
    let filters = filters.iter().filter(|filter| !filter.is_empty());
    let (required, excluded): (Vec<_>, Vec<_>) =
        filters.partition(|filter| filter.starts_with('*'));
    let ends = |filter: &&String| name.ends_with(filter.trim_start_matches('*'));
    !editor_file && !excluded.iter().any(ends) && (required.is_empty() || required.iter().any(ends))
}

pub fn translate<'a>(directives: &[&'a Directive], draft: &mut Draft<'a>) {
    let (mut listeners, mut servers) = (Vec::new(), Vec::new());
    for &directive in directives {
        match directive.key.as_str() {
            key if LISTENER_KEYS.contains(&key) => listeners.push(directive),
            key if SERVER_KEYS.contains(&key) => servers.push(directive),
            _ => {
                let outcome = write_option(directive, draft);
                draft.or_skip(directive, outcome);
            }
        }
    }
    if !directives.iter().any(|directive| directive.key == "use-stale-cache") {
        draft.note("Stale answers are on, unlike in dnsmasq; serve-stale-ttl = 0 turns them off.");
    }
    write_listeners(&listeners, draft);
    write_zones(servers, draft);
}

fn write_option<'a>(directive: &'a Directive, draft: &mut Draft<'a>) -> Result<(), String> {
    let mut set = |ours, value: toml::Value| draft.set(ours, value, &[directive]);
    match directive.key.as_str() {
        "min-cache-ttl" => set(keys::MIN_TTL, directive.seconds()?),
        "max-cache-ttl" => set(keys::MAX_TTL, directive.seconds()?),
        "no-negcache" => set(keys::MAX_NEGATIVE_TTL, 0.into()),
        "edns-packet-max" => set(keys::MAX_UDP_SIZE, directive.number()?.into()),
        "log-queries" => set(keys::LOG_LEVEL, "debug".into()),
        "cache-size" if directive.number()? == 0 => {
            NO_CACHING.into_iter().for_each(|key| set(key, 0.into()));
        }
        "cache-size" => return Err("holdfast's cache-size is in bytes, not names".into()),
        "use-stale-cache" => {
            let by_default = directive.args.is_empty();
            let window = if by_default { "1d".into() } else { directive.stale_window()? };
            set(keys::SERVE_STALE_TTL, window);
            set(keys::SERVE_STALE_CLIENT_TIMEOUT, 0.into());
        }
        "bind-interfaces" | "no-hosts" => {}
        "resolv-file" => return Err("list that file's nameservers in the zone \".\"".into()),
        "strict-order" | "all-servers" => return Err("holdfast asks the quickest upstream".into()),
        other => return Err(no_counterpart(other).to_owned()),
    }
    Ok(())
}

fn write_listeners<'a>(directives: &[&'a Directive], draft: &mut Draft<'a>) {
    let host = draft.host;
    let given = |key: &'static str| directives.iter().copied().filter(move |d| d.key == key);
    let ports = given("port").filter_map(|directive| draft.or_skip(directive, directive.port()));
    let port = ports.last().unwrap_or(DNS_PORT);
    let excepted: Vec<_> = given("except-interface").flat_map(|d| &d.args).collect();

    let mut addrs = Vec::new();
    for directive in given("listen-address").chain(given("interface")) {
        for arg in directive.args.iter().filter(|arg| !excepted.contains(arg)) {
            let found = match directive.key.as_str() {
                "interface" => interface(arg, port, host),
                _ => address::socket(&format!("{arg}@{port}"), None, host).map(|addr| vec![addr]),
            };
            addrs.extend(draft.or_skip(directive, found).unwrap_or_default());
        }
    }
    let loopback = SocketAddr::from((Ipv4Addr::LOCALHOST, port));
    if given("interface").next().is_none() {
        for directive in given("except-interface") {
            draft.skip(directive, "list the addresses to serve in listen");
        }
    } else if !excepted.iter().any(|name| *name == "lo") && !addrs.contains(&loopback) {
        // dnsmasq adds loopback to any list of interfaces.
        addrs.insert(0, loopback);
    }

    // dnsmasq ignores `local-service` once any other option says where to listen.
    let no_addresses_given = directives.iter().all(|d| d.key == "port" || d.key == "local-service");
    if no_addresses_given && given("local-service").any(|d| d.args != ["host"]) {
        addrs.push((Ipv4Addr::UNSPECIFIED, port).into());
        addrs.extend(
            host.has_ipv6_loopback().then_some(SocketAddr::from((Ipv6Addr::UNSPECIFIED, port))),
        );
    }
    if addrs.is_empty() {
        draft.note("This listens on loopback only; set listen and allow to serve other hosts.");
        addrs.extend((port != DNS_PORT).then_some(loopback));
    }
    if !addrs.is_empty() {
        draft.listen(keys::LISTEN, &addrs, directives);
        write_access(&addrs, directives, draft);
    }
}

fn interface(name: &str, port: u16, host: &Host) -> Result<Vec<SocketAddr>, String> {
    match host.sockets_of(name, port).collect::<Vec<_>>() {
        addrs if addrs.is_empty() => Err(expected("an interface that has an address here", name)),
        addrs => Ok(addrs),
    }
}

/// dnsmasq answers whoever reaches it. The listeners' subnets are the nearest safe equivalent.
fn write_access<'a>(listeners: &[SocketAddr], origins: &[&'a Directive], draft: &mut Draft<'a>) {
    if listeners.iter().all(|addr| addr.ip().is_loopback()) {
        return;
    }
    let serves = |own: &IpNet| {
        listeners.iter().any(|addr| addr.ip().is_unspecified() || addr.ip() == own.addr())
    };
    let subnets = draft.host.addresses().filter(serves).map(|own| own.trunc());
    let allowed = IpNet::aggregate(&subnets.chain(LOOPBACK).collect());
    draft.set_list(keys::ALLOW, &allowed, origins);
    draft.note("allow holds the listeners' own subnets; add the networks of any other clients.");
}

fn write_zones<'a>(mut directives: Vec<&'a Directive>, draft: &mut Draft<'a>) {
    // These refer to the default servers, so they go after them.
    directives
        .sort_by_key(|d| d.key == "no-resolv" || d.arg().is_ok_and(|arg| arg.ends_with("/#")));
    for directive in &directives {
        let outcome = write_server(directive, draft);
        draft.or_skip(directive, outcome);
    }
    let no_resolv = directives.iter().any(|directive| directive.key == "no-resolv");
    if !no_resolv && !draft.upstreams(&Name::root()).is_empty() {
        draft.note("dnsmasq also asked the nameservers of resolv.conf; the zone \".\" does not.");
    }
}

fn write_server<'a>(directive: &'a Directive, draft: &mut Draft<'a>) -> Result<(), String> {
    let defaults = || match draft.upstreams(&Name::root()) {
        [] => Err("there is no default server, so holdfast uses those of /etc/resolv.conf"),
        upstreams => Ok(upstreams.to_vec()),
    };
    let value = directive.args.join(",");
    let (names, target) = match directive.key.as_str() {
        "no-resolv" => return Ok(defaults().map(drop)?),
        "rev-server" => {
            let (network, target) = address::split_off(&value, ',');
            let names = zone_name::reverse_zones(address::network(network)?)?;
            (names, target.unwrap_or_default())
        }
        _ => domains(directive.arg()?)?,
    };
    let (target, source) = address::split_off(target, '@');
    let upstreams = match address::split_off(target, '#') {
        ("", None) => return Err(no_counterpart("local-zone").to_owned()),
        ("", Some("")) => defaults()?,
        (addr, port) => {
            let url = format!("udp://{addr}@{}", port.unwrap_or("53"));
            vec![upstream::parse(&url, draft.host)?]
        }
    };
    for name in &names {
        for upstream in &upstreams {
            draft.forward(name, upstream, directive)?;
        }
    }
    match source {
        Some(_) => Err("carried over, but without the source address or interface".to_owned()),
        None => Ok(()),
    }
}

/// Splits `[/DOMAIN/[DOMAIN/]...]TARGET`.
fn domains(text: &str) -> Result<(Vec<Name>, &str), String> {
    let Some((domains, target)) = text.strip_prefix('/').and_then(|rest| rest.rsplit_once('/'))
    else {
        return Ok((vec![Name::root()], text));
    };
    let names = domains.split('/').map(|domain| match domain.trim() {
        "" => Err("holdfast has no route for names without a dot".to_owned()),
        "#" => Ok(vec![Name::root()]),
        domain => zone_name::parse(domain),
    });
    Ok((names.collect::<Result<Vec<_>, _>>()?.concat(), target.trim()))
}
