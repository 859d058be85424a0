//! Reads addresses and networks.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6};

use ipnet::{IpNet, Ipv4Net};

use super::error::expected;
use super::host::Host;

pub const DNS_PORT: u16 = 53;
pub const TLS_PORT: u16 = 853;
pub const HTTPS_PORT: u16 = 443;
pub const CONSUL_DNS_PORT: u16 = 8600;
pub const CONSUL_HTTP_PORT: u16 = 8500;
pub const CONSUL_HTTPS_PORT: u16 = 8501;
const USUAL_PORTS: [u16; 4] = [HTTPS_PORT, CONSUL_DNS_PORT, CONSUL_HTTP_PORT, CONSUL_HTTPS_PORT];

/// Reads `ADDR`, `ADDR:PORT` or `ADDR@PORT`, where an IPv6 address may have brackets and a scope.
pub fn socket(text: &str, default_port: Option<u16>, host: &Host) -> Result<SocketAddr, String> {
    let (address, port) = split_port(text)?;
    let port = match port {
        Some(port) => self::port(port),
        None => default_port.ok_or_else(|| expected("an address with a port", text)),
    };
    let mut socket = scoped(address, host)?;
    socket.set_port(port?);
    Ok(socket)
}

pub fn port(text: &str) -> Result<u16, String> {
    text.parse().map_err(|_| expected("a port up to 65535", text))
}

/// Reads an address without brackets or port. A v4-mapped address becomes the IPv4 one.
pub fn scoped(text: &str, host: &Host) -> Result<SocketAddr, String> {
    let (address, scope) = split_off(text, '%');
    match (ip(address)?, scope) {
        (ip, None) => Ok(SocketAddr::new(ip, 0)),
        (IpAddr::V6(ip), Some(scope)) => {
            let index = scope.parse().ok().or_else(|| host.interface_index(scope));
            let index = index.ok_or_else(|| expected("an interface of this host", scope))?;
            Ok(SocketAddrV6::new(ip, 0, 0, index).into())
        }
        (IpAddr::V4(_), Some(_)) => Err(expected("an IPv4 address without a scope", text)),
    }
}

/// Reads a CIDR, or an address as the network of that address alone.
pub fn network(text: &str) -> Result<IpNet, String> {
    let malformed = || expected(r#"a network such as "10.0.0.0/8""#, text);
    let (address, prefix) = split_off(text, '/');
    let address = address.trim_matches(['[', ']']);
    let Some(prefix) = prefix else {
        return ip(address).map(IpNet::from).map_err(|_| malformed());
    };
    let parts = address.parse().ok().zip(prefix.parse().ok());
    let network = parts.and_then(|(ip, prefix)| IpNet::new(ip, prefix).ok());
    let network = network.ok_or_else(malformed)?.trunc();
    Ok(unmapped(network).map_or(network, IpNet::V4))
}

fn ip(text: &str) -> Result<IpAddr, String> {
    if text.eq_ignore_ascii_case("localhost") {
        return Ok(Ipv4Addr::LOCALHOST.into());
    }
    let ip: IpAddr = text.parse().map_err(|_| expected("an IP address", text))?;
    Ok(ip.to_canonical())
}

pub fn split_port(text: &str) -> Result<(&str, Option<&str>), String> {
    if let Some((address, port)) = text.rsplit_once('@') {
        return Ok((address.trim_matches(['[', ']']), Some(port)));
    }
    if let Some((address, rest)) = text.strip_prefix('[').and_then(|rest| rest.split_once(']')) {
        return match rest.strip_prefix(':') {
            None if !rest.is_empty() => Err(expected("[ADDR]:PORT", text)),
            port => Ok((address, port)),
        };
    }
    match text.rsplit_once(':') {
        Some(("", port)) => Err(format!(
            r#"{text:?} has no address: write "127.0.0.1:{port}", or "0.0.0.0:{port}" to listen on all"#
        )),
        Some((address, port)) if !address.contains(':') => Ok((address, Some(port))),
        Some((address, port)) if could_be_port(address, port) => Err(format!(
            r#"{text:?} is ambiguous: write "[{address}]:{port}" for a port, or "[{text}]""#
        )),
        _ => Ok((text, None)),
    }
}

/// Whether the last group of an IPv6 address was probably meant as a port, as in `::1:8600`.
fn could_be_port(address: &str, last_group: &str) -> bool {
    let (address, _scope) = split_off(address, '%');
    match (address.parse::<Ipv6Addr>(), last_group.parse::<u16>()) {
        (Ok(ip), Ok(port)) => {
            let usual = port % 100 == DNS_PORT || USUAL_PORTS.contains(&port);
            usual || ip.is_loopback() || ip.is_unspecified()
        }
        _ => false,
    }
}

fn unmapped(network: IpNet) -> Option<Ipv4Net> {
    let IpNet::V6(network) = network else {
        return None;
    };
    let prefix = network.prefix_len().checked_sub(96)?;
    Ipv4Net::new(network.addr().to_ipv4_mapped()?, prefix).ok()
}

pub fn split_off(text: &str, separator: char) -> (&str, Option<&str>) {
    match text.split_once(separator) {
        Some((before, after)) => (before, Some(after)),
        None => (text, None),
    }
}
