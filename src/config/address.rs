//! Addresses, networks, upstreams and watch URLs, read and written.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6};

use ipnet::{IpNet, Ipv4Net};
use rustls::pki_types::ServerName;

use super::error::expected;
use super::{Host, Protocol, Upstream, Watch};

pub const DNS_PORT: u16 = 53;
pub const TLS_PORT: u16 = 853;
pub const HTTPS_PORT: u16 = 443;
pub const CONSUL_DNS_PORT: u16 = 8600;
const CONSUL_HTTP_PORT: u16 = 8500;
const CONSUL_HTTPS_PORT: u16 = 8501;
const USUAL_PORTS: [u16; 4] = [HTTPS_PORT, CONSUL_DNS_PORT, CONSUL_HTTP_PORT, CONSUL_HTTPS_PORT];
const DOH_PATH: &str = "/dns-query";

/// Reads `ADDR`, `ADDR:PORT` or `ADDR@PORT`, where an IPv6 address may have brackets and a scope.
pub fn socket(text: &str, default_port: Option<u16>, host: &Host) -> Result<SocketAddr, String> {
    let (address, port) = split_port(text)?;
    let port = match port {
        Some(port) => port.parse().map_err(|_| expected("a port up to 65535", port)),
        None => default_port.ok_or_else(|| expected("an address with a port", text)),
    };
    let mut socket = scoped(address, host)?;
    socket.set_port(port?);
    Ok(socket)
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

pub fn upstream(text: &str, host: &Host) -> Result<Upstream, String> {
    let url = Url::split(text);
    let default_port = match url.scheme.as_str() {
        "tls" => TLS_PORT,
        "https" => HTTPS_PORT,
        _ => DNS_PORT,
    };
    let addr = url.destination(default_port, host)?;
    let protocol = match (url.scheme.as_str(), url.path) {
        ("" | "udp", None) => url.plain("tls").map(|()| Protocol::Udp)?,
        ("tcp", None) => url.plain("tls").map(|()| Protocol::Tcp)?,
        ("tls", None) => Protocol::Tls { name: url.tls_name(addr)? },
        ("https", path) => Protocol::Https {
            name: url.tls_name(addr)?,
            path: path.map_or_else(|| Ok(DOH_PATH.to_owned()), doh_path)?,
        },
        _ => {
            let forms = "ADDR[:PORT], tcp://ADDR[:PORT], tls://ADDR[:PORT]#NAME \
                         or https://ADDR[:PORT]/PATH#NAME";
            return Err(expected(forms, text));
        }
    };
    Ok(Upstream { addr, protocol })
}

pub fn watch(text: &str, host: &Host) -> Result<Watch, String> {
    let url = Url::split(text);
    let (addr, tls_name) = match (url.scheme.as_str(), url.path) {
        ("http", None) => {
            url.plain("https")?;
            (url.destination(CONSUL_HTTP_PORT, host)?, None)
        }
        ("https", None) => {
            let addr = url.destination(CONSUL_HTTPS_PORT, host)?;
            (addr, Some(url.tls_name(addr)?))
        }
        _ => {
            let forms = "http://ADDR[:PORT] or https://ADDR[:PORT][#NAME]";
            return Err(expected(forms, text));
        }
    };
    Ok(Watch { addr, tls_name, token_file: None })
}

/// The canonical spelling. State files compare it, so a change here discards saved entries.
impl fmt::Display for Upstream {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let addr = self.addr;
        match &self.protocol {
            Protocol::Udp => write!(f, "{addr}"),
            Protocol::Tcp => write!(f, "tcp://{addr}"),
            Protocol::Tls { name } => write!(f, "tls://{addr}#{name}"),
            Protocol::Https { name, path } => write!(f, "https://{addr}{path}#{name}"),
        }
    }
}

impl fmt::Display for Watch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.tls_name {
            None => write!(f, "http://{}", self.addr),
            Some(name) => write!(f, "https://{}#{name}", self.addr),
        }
    }
}

/// `[SCHEME://]AUTHORITY[/PATH][#NAME]`. URL crates refuse scopes and `ADDR@PORT`.
struct Url<'a> {
    scheme: String,
    authority: &'a str,
    path: Option<&'a str>,
    name: Option<&'a str>,
}

impl<'a> Url<'a> {
    fn split(text: &'a str) -> Self {
        let (scheme, rest) = text.split_once("://").unwrap_or(("", text));
        let (rest, name) = split_off(rest, '#');
        let (authority, path) = split_off(rest, '/');
        Self {
            scheme: scheme.to_lowercase(),
            authority,
            path: path.filter(|path| !path.is_empty()),
            name,
        }
    }

    fn destination(&self, default_port: u16, host: &Host) -> Result<SocketAddr, String> {
        let addr = socket(self.authority, Some(default_port), host)?;
        if addr.port() == 0 || addr.ip().is_unspecified() || addr.ip().is_multicast() {
            return Err(expected("one server's address and port", self.authority));
        }
        Ok(addr)
    }

    /// A `#NAME` here would look verified and be sent in plain text.
    fn plain(&self, encrypted_scheme: &str) -> Result<(), String> {
        match self.name {
            None => Ok(()),
            Some(port) if port.parse::<u16>().is_ok() => {
                Err(format!("write the port as :{port}, not #{port}"))
            }
            Some(_) => Err(format!(
                "#NAME names a certificate, so the address needs {encrypted_scheme}:// before it"
            )),
        }
    }

    /// What the certificate must be for: `#NAME`, or else the address as it was written.
    fn tls_name(&self, addr: SocketAddr) -> Result<String, String> {
        let name = match self.name {
            Some(name) => name.trim_end_matches('.').to_lowercase(),
            None if self.authority.to_lowercase().starts_with("localhost") => "localhost".into(),
            None => addr.ip().to_string(),
        };
        match ServerName::try_from(name.as_str()) {
            Ok(_) => Ok(name),
            Err(_) => Err(expected("the certificate's host name after #", &name)),
        }
    }
}

fn doh_path(path: &str) -> Result<String, String> {
    // Providers publish the URI template of RFC 8484, whose variable is only for GET.
    let path = format!("/{}", path.trim_end_matches("{?dns}"));
    let allowed = |c: char| c.is_ascii_alphanumeric() || "/-._~%!$&'()*+,;=:@?".contains(c);
    if path.chars().all(allowed) {
        Ok(path)
    } else {
        Err(expected("a URL path such as /dns-query", &path))
    }
}

fn ip(text: &str) -> Result<IpAddr, String> {
    if text.eq_ignore_ascii_case("localhost") {
        return Ok(Ipv4Addr::LOCALHOST.into());
    }
    let ip: IpAddr = text.parse().map_err(|_| {
        let reason = expected("an IP address", text);
        if text.contains(char::is_alphabetic) && ServerName::try_from(text).is_ok() {
            format!(
                "{reason}; the host's own resolver cannot look up host names \
                 (a certificate's name goes after the address, as ADDR#NAME)"
            )
        } else {
            reason
        }
    })?;
    Ok(ip.to_canonical())
}

fn split_port(text: &str) -> Result<(&str, Option<&str>), String> {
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

/// `::1:8600` is a valid IPv6 address, but hardly the one that was meant.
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
