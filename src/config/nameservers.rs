//! The upstreams of the implied zone `.`: the host's nameservers, less any that lead back here.

use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::Path;

use super::address::{self, DNS_PORT};
use super::host::{Host, RESOLV_CONF, RESOLVED_UPSTREAMS};
use super::settings::Server;
use super::upstream::{MAX_UPSTREAMS, Protocol, Upstream};
use super::{text, value};

/// systemd-resolved's stub listeners.
const RESOLVED_STUBS: [IpAddr; 2] =
    [IpAddr::V4(Ipv4Addr::new(127, 0, 0, 53)), IpAddr::V4(Ipv4Addr::new(127, 0, 0, 54))];

/// The nameservers of resolv.conf or, if none of them will do, those of systemd-resolved.
/// A `resolv-file` replaces both.
pub fn usable(server: &Server, host: &Host, warnings: &mut Vec<String>) -> Vec<Upstream> {
    let direct = match &server.resolv_file {
        Some(file) => listed(file, &(host.read)(file), host, warnings),
        None => listed(Path::new(RESOLV_CONF), &host.resolv_conf, host, warnings),
    };
    let behind_stub =
        listed(Path::new(RESOLVED_UPSTREAMS), &host.resolved_upstreams, host, warnings);

    let is_own = |addr: &SocketAddr| server.listeners().any(|own| host.reaches(*addr, own));
    let stub_loops = behind_stub.iter().any(is_own);
    let leads_back =
        |addr: &SocketAddr| is_own(addr) || (stub_loops && RESOLVED_STUBS.contains(&addr.ip()));

    let second_choice = if server.resolv_file.is_none() { behind_stub } else { Vec::new() };
    let mut lists = [direct, second_choice].into_iter().map(|mut list| {
        list.retain(|addr| !leads_back(addr));
        value::without_repeats(list)
    });
    let chosen = lists.find(|list| !list.is_empty()).unwrap_or_default();
    let plain = |addr| Upstream { addr, protocol: Protocol::Udp };
    chosen.into_iter().take(MAX_UPSTREAMS).map(plain).collect()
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
