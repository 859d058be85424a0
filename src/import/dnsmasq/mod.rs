//! dnsmasq.conf: its syntax, and its options.

mod domains;
mod records;

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};

use hickory_proto::rr::Name;

use super::directive::{Directive, Setting, is_among, no_counterpart, unsupported_if};
use super::draft::{Draft, NO_CACHING, Zone};
use super::listeners;
use crate::config::address::{self, DNS_PORT};
use crate::config::{keys, units, upstream, value, zone_name};
use domains::Domain;

const LISTENER_KEYS: &str = "port listen-address interface except-interface local-service";
const SERVER_KEYS: &str = "server local rev-server no-resolv resolv-file strict-order";
/// Options that tune dnsmasq or say how it runs, and change none of its answers.
const NOT_NEEDED: &str = "all-servers bind-dynamic bind-interfaces clear-on-reload dns-forward-max \
    dns-loop-detect group keep-in-foreground log-* neg-ttl no-daemon no-dhcp* no-ident no-poll \
    pid-file proxy-dnssec quiet-* user";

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
    let (mut listeners, mut servers, mut local) = (Vec::new(), Vec::new(), Vec::new());
    for &directive in directives {
        match directive.key.as_str() {
            key if is_among(key, LISTENER_KEYS) => listeners.push(directive),
            key if is_among(key, SERVER_KEYS) => servers.push(directive),
            key if is_among(key, records::RECORD_KEYS) || is_among(key, records::OTHER_KEYS) => {
                local.push(directive)
            }
            _ => {
                let outcome = write_option(directive, draft);
                draft.or_skip(directive, outcome);
            }
        }
    }
    if !directives.iter().any(|directive| directive.key == "use-stale-cache") {
        draft.note("Stale answers are on, unlike in dnsmasq; serve-stale-ttl = 0 turns them off.");
    }
    let needs_interfaces = directives.iter().any(|directive| directive.key == "bind-interfaces");
    write_listeners(&listeners, needs_interfaces, draft);
    write_zones(&servers, draft);
    records::write(&local, draft);
}

fn write_option<'a>(directive: &'a Directive, draft: &mut Draft<'a>) -> Result<(), String> {
    let mut set = |ours, value: toml::Value| draft.set(ours, value, &[directive]);
    match directive.key.as_str() {
        "min-cache-ttl" => set(keys::MIN_TTL, directive.seconds()?),
        "max-cache-ttl" | "max-ttl" => set(keys::MAX_TTL, directive.seconds()?),
        "domain-needed" => set(keys::DENY_SINGLE_LABELS, true.into()),
        "no-negcache" => set(keys::MAX_NEGATIVE_TTL, 0.into()),
        "edns-packet-max" => set(keys::MAX_UDP_SIZE, directive.number()?.into()),
        "log-queries" => set(keys::LOG_LEVEL, "debug".into()),
        "cache-size" if directive.number()? == 0 => {
            NO_CACHING.into_iter().for_each(|key| set(key, 0.into()));
        }
        "cache-size" => {
            // dnsmasq counts names. An entry takes about 400 bytes, and the zones share the size.
            let bytes = (u64::from(directive.number()?) * bytesize::KIB).max(4 * bytesize::MIB);
            set(keys::CACHE_SIZE, units::show_size(bytes).into());
        }
        "use-stale-cache" => {
            let by_default = directive.args.is_empty();
            let window = if by_default { "1d".into() } else { directive.stale_window()? };
            set(keys::SERVE_STALE_TTL, window);
            set(keys::SERVE_STALE_CLIENT_TIMEOUT, 0.into());
        }
        other if is_among(other, NOT_NEEDED) => draft.not_needed(directive),
        other => return Err(no_counterpart(other).to_owned()),
    }
    Ok(())
}

/// Unless it `needs_interfaces` at its start, dnsmasq serves an interface from when it appears.
fn write_listeners<'a>(
    directives: &[&'a Directive],
    needs_interfaces: bool,
    draft: &mut Draft<'a>,
) {
    let host = draft.host;
    let given = |key: &'static str| directives.iter().copied().filter(move |d| d.key == key);
    let ports = given("port").filter_map(|directive| draft.or_skip(directive, directive.port()));
    let port = ports.last().unwrap_or(DNS_PORT);
    let excepted: Vec<_> = given("except-interface").flat_map(|d| &d.args).collect();

    let (mut addrs, mut by_address) = (Vec::new(), Vec::new());
    for directive in given("listen-address").chain(given("interface")) {
        for arg in directive.args.iter().filter(|arg| !excepted.contains(arg)) {
            let found = match directive.key.as_str() {
                "interface" => listeners::interface(arg, port, host),
                _ => address::socket(&format!("{arg}@{port}"), None, host)
                    .inspect(|&addr| by_address.push(addr))
                    .map(|addr| vec![addr]),
            };
            addrs.extend(draft.or_skip(directive, found).unwrap_or_default());
        }
    }
    let loopback = SocketAddr::from((Ipv4Addr::LOCALHOST, port));
    let has_interfaces = given("interface").next().is_some();
    if !has_interfaces && given("listen-address").next().is_none() && !excepted.is_empty() {
        let names = host.interfaces.iter().map(|interface| &interface.name);
        for name in value::without_repeats(names.filter(|name| !excepted.contains(name)).collect())
        {
            addrs.extend(listeners::interface(name, port, host).unwrap_or_default());
        }
        draft.note("This listens on the addresses that the other interfaces have now.");
    }
    if has_interfaces && !excepted.iter().any(|name| *name == "lo") && !addrs.contains(&loopback) {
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
        draft.note(listeners::LOOPBACK_ONLY);
        addrs.extend((port != DNS_PORT).then_some(loopback));
    }
    if !addrs.is_empty() {
        let (required, when_present): (Vec<SocketAddr>, Vec<_>) = addrs.iter().partition(|addr| {
            let is_always_there = addr.ip().is_loopback() || addr.ip().is_unspecified();
            needs_interfaces || is_always_there || by_address.contains(addr)
        });
        draft.listen(keys::LISTEN, &required, directives);
        if !when_present.is_empty() {
            draft.listen(keys::LISTEN_WHEN_PRESENT, &when_present, directives);
        }
        listeners::allow_own_subnets(&addrs, directives, draft);
    }
}

fn write_zones<'a>(directives: &[&'a Directive], draft: &mut Draft<'a>) {
    let given =
        |keys: &'static str| directives.iter().copied().filter(move |d| is_among(&d.key, keys));
    let mut servers = Vec::from_iter(given("server local rev-server"));
    // `#` stands for the default servers, so those lines go last.
    servers.sort_by_key(|d| d.arg().is_ok_and(|arg| arg.ends_with("/#")));
    for directive in servers {
        let outcome = write_server(directive, draft);
        draft.or_skip(directive, outcome);
    }
    if given("strict-order").next().is_some() {
        draft.zones().iter_mut().for_each(Zone::keep_upstream_order);
    }

    let has_default = !draft.upstreams(&Name::root()).is_empty();
    match given("no-resolv").next() {
        Some(_) if has_default => {}
        Some(directive) => draft.refuse_other_names(&[directive]),
        None => {
            if has_default {
                draft.note(
                    "dnsmasq also asked the nameservers of resolv.conf; the zone \".\" does not.",
                );
            }
            for (index, directive) in given("resolv-file").enumerate() {
                let file = unsupported_if(has_default, "the zone \".\" has only the server= lines")
                    .and(unsupported_if(index > 0, "holdfast follows only the first file"))
                    .and(directive.arg());
                if let Some(file) = draft.or_skip(directive, file).map(|file| draft.path(file)) {
                    draft.set(keys::RESOLV_FILE, file.display().to_string(), &[directive]);
                }
            }
        }
    }
}

fn write_server<'a>(directive: &'a Directive, draft: &mut Draft<'a>) -> Result<(), String> {
    let defaults = || match draft.upstreams(&Name::root()) {
        [] => Err("there is no default server, so holdfast uses those of /etc/resolv.conf"),
        upstreams => Ok(upstreams.to_vec()),
    };
    let value = directive.args.join(",");
    let (domains, target) = match directive.key.as_str() {
        "rev-server" => {
            let (network, target) = address::split_off(&value, ',');
            let names = zone_name::reverse_zones(address::network(network)?)?;
            let domains = names.into_iter().map(|name| Domain { name, only_below: false });
            (domains.collect(), target.unwrap_or_default())
        }
        _ => domains::split(directive.arg()?)?,
    };
    let (target, source) = address::split_off(target, '@');
    let upstreams = match address::split_off(target, '#') {
        ("", None)
            if domains.iter().any(|domain| domain.name.is_root()) && !value.starts_with('/') =>
        {
            return Err("expected an address or a domain".to_owned());
        }
        ("", None) => return domains::deny(&domains, directive, draft),
        ("", Some("")) => defaults()?,
        (addr, port) => {
            let url = format!("udp://{addr}@{}", port.unwrap_or("53"));
            vec![upstream::parse(&url, draft.host)?.into()]
        }
    };
    for Domain { name, .. } in &domains {
        for upstream in &upstreams {
            draft.forward(name, upstream, directive)?;
        }
    }
    match source {
        Some(_) => Err("carried over, but without the source address or interface".to_owned()),
        None => domains::whole(&domains),
    }
}
