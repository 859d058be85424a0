//! Zone names, given as a domain or as the network whose reverse zones are meant.

use std::net::IpAddr;

use hickory_proto::rr::Name;
use ipnet::IpNet;

use super::address;
use super::error::expected;

/// The zones that `text` stands for: one, unless it is a CIDR whose prefix ends within a label.
pub fn parse(text: &str) -> Result<Vec<Name>, String> {
    if text.contains('/') {
        return reverse_zones(address::network(text)?);
    }
    if text.parse::<IpAddr>().is_ok() {
        return Err(expected("a network with its prefix length", text));
    }
    Ok(vec![domain(text)?])
}

/// The name as a file spells it: no dot at the end, but for the root.
pub fn show(name: &Name) -> String {
    if name.is_root() {
        return ".".to_owned();
    }
    let labels: Vec<_> = name.iter().map(String::from_utf8_lossy).collect();
    labels.join(".")
}

pub fn domain(text: &str) -> Result<Name, String> {
    if text == "." {
        return Ok(Name::root());
    }
    let allowed = |c: char| c.is_ascii_alphanumeric() || "-_.".contains(c);
    if !text.chars().all(allowed) {
        let what = match text {
            _ if text.contains('*') => "a name without * (a zone covers every name below it)",
            _ if !text.is_ascii() => "a name in ASCII (the xn-- form of an international one)",
            _ => "a name of letters, digits, hyphens and underscores",
        };
        return Err(expected(what, text));
    }
    let lower = text.trim_matches('.').to_ascii_lowercase();
    Name::from_labels(lower.split('.').map(str::as_bytes))
        .map_err(|_| expected(r#"a domain name such as "consul", or ".""#, text))
}

pub fn reverse_zones(network: IpNet) -> Result<Vec<Name>, String> {
    let label_bits = if network.addr().is_ipv4() { 8 } else { 4 };
    let prefix = network.prefix_len().next_multiple_of(label_bits);
    let labels = usize::from(prefix / label_bits) + ["in-addr", "arpa"].len();
    let subnets = network.subnets(prefix).map_err(|error| error.to_string())?;
    Ok(subnets.map(|subnet| Name::from(subnet.addr()).trim_to(labels)).collect())
}

/// Whether `name` is Consul's default domain, or a part of it.
pub fn is_consul(name: &Name) -> bool {
    name.iter().next_back() == Some(b"consul")
}
