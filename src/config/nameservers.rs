//! The upstreams of the implied zone `.`: the host's nameservers, less any that lead back here.

use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::Path;

use super::address::{self, DNS_PORT};
use super::host::{Host, RESOLV_CONF, RESOLVED_UPSTREAMS};
use super::settings::{Config, Server};
use super::upstream::MAX_UPSTREAMS;
use super::{text, value};

/// systemd-resolved's stub listeners.
const RESOLVED_STUBS: [IpAddr; 2] =
    [IpAddr::V4(Ipv4Addr::new(127, 0, 0, 53)), IpAddr::V4(Ipv4Addr::new(127, 0, 0, 54))];

#[derive(Default)]
pub struct Nameservers {
    pub in_use: Vec<SocketAddr>,
    /// The files list none that will do, so those in use are the last ones that they did list.
    pub are_kept: bool,
    pub warnings: Vec<String>,
}

/// The nameservers that the files of `host` list or, if none of those will do, the `last` ones.
/// `is_own` tells this resolver's addresses.
pub fn choose(
    config: &Config,
    host: &Host,
    is_own: impl Fn(SocketAddr) -> bool,
    last: &[SocketAddr],
) -> Nameservers {
    let (server, mut chosen) = (&config.server, Nameservers::default());
    if config.default_zone.is_none() {
        return chosen;
    }
    chosen.in_use = usable(server, host, &is_own, &mut chosen.warnings);
    if !chosen.in_use.is_empty() {
        return chosen;
    }
    chosen.in_use =
        last.iter().copied().filter(|&addr| !is_own(addr)).take(MAX_UPSTREAMS).collect();
    chosen.are_kept = !chosen.in_use.is_empty();
    let file = files(server)[0].display();
    let lack = format!("{file} has no nameserver other than this resolver");
    if chosen.are_kept {
        let kept =
            Vec::from_iter(chosen.in_use.iter().map(|addr| addr.ip().to_string())).join(", ");
        chosen.warnings.push(format!("{lack}, so the last upstreams are kept: {kept}"));
    } else if !server.local.domains.iter().any(|domain| domain.is_root()) {
        chosen.warnings.push(format!(
            "{lack}, so names outside the zones get REFUSED; to answer them, add a [[zone]] with \
             name = \".\""
        ));
    }
    chosen
}

/// The files that the choice depends on. The first is the one to name in a message.
pub fn files(server: &Server) -> [&Path; 2] {
    [server.resolv_file.as_deref().unwrap_or(Path::new(RESOLV_CONF)), Path::new(RESOLVED_UPSTREAMS)]
}

/// The nameservers of resolv.conf or, if none of them will do, those of systemd-resolved.
/// A `resolv-file` replaces both.
fn usable(
    server: &Server,
    host: &Host,
    is_own: impl Fn(SocketAddr) -> bool,
    warnings: &mut Vec<String>,
) -> Vec<SocketAddr> {
    let direct = match &server.resolv_file {
        Some(file) => listed(file, &(host.read)(file), host, warnings),
        None => listed(Path::new(RESOLV_CONF), &host.resolv_conf, host, warnings),
    };
    let behind_stub =
        listed(Path::new(RESOLVED_UPSTREAMS), &host.resolved_upstreams, host, warnings);

    let stub_loops = behind_stub.iter().any(|&addr| is_own(addr));
    let leads_back =
        |addr: &SocketAddr| is_own(*addr) || (stub_loops && RESOLVED_STUBS.contains(&addr.ip()));

    let second_choice = if server.resolv_file.is_none() { behind_stub } else { Vec::new() };
    let mut lists = [direct, second_choice].into_iter().map(|mut list| {
        list.retain(|addr| !leads_back(addr));
        value::without_repeats(list)
    });
    let chosen = lists.find(|list| !list.is_empty()).unwrap_or_default();
    chosen.into_iter().take(MAX_UPSTREAMS).collect()
}

/// Other programs write these files, so an error in one is a warning and never stops the resolver.
fn listed(
    path: &Path,
    contents: &io::Result<String>,
    host: &Host,
    warnings: &mut Vec<String>,
) -> Vec<SocketAddr> {
    let path = path.display();
    let contents = match contents {
        Ok(contents) => text::normalize(contents),
        Err(error) => {
            if error.kind() != io::ErrorKind::NotFound {
                warnings.push(format!("cannot read {path}: {error}"));
            }
            return Vec::new();
        }
    };
    let mut servers = Vec::new();
    for (line, number) in contents.lines().zip(1..) {
        let mut words = line.split(['#', ';']).next().unwrap_or(line).split_whitespace();
        let keyword = words.next().unwrap_or_default();
        if !keyword.eq_ignore_ascii_case("nameserver") {
            continue;
        }
        match address::scoped(words.next().unwrap_or_default(), host) {
            Ok(mut addr) => {
                addr.set_port(DNS_PORT);
                servers.push(addr);
            }
            Err(reason) => warnings.push(format!("{path}:{number}: nameserver ignored: {reason}")),
        }
    }
    servers
}
