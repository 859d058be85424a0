//! One item of the `upstreams` key, read and written.

use std::fmt;
use std::net::SocketAddr;

use super::address::{DNS_PORT, HTTPS_PORT, TLS_PORT};
use super::error::expected;
use super::host::Host;
use super::target::Target;
use super::url::Url;

const DOH_PATH: &str = "/dns-query";
pub const MAX_UPSTREAMS: usize = 16;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Upstream {
    pub addr: SocketAddr,
    pub protocol: Protocol,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Protocol {
    /// UDP, then TCP as needed.
    Udp,
    Tcp,
    /// `name` is what the server's certificate must be for.
    Tls {
        name: String,
    },
    Https {
        name: String,
        path: String,
    },
}

/// An item as it is written. One with a host name stands for an [`Upstream`] at each address.
#[derive(Debug, Clone, PartialEq)]
pub struct Written {
    pub target: Target,
    pub protocol: Protocol,
}

/// Reads an upstream that must have an address.
pub fn parse(text: &str, host: &Host) -> Result<Upstream, String> {
    parse_written(text, host)?.with_address().ok_or_else(|| expected("an IP address", text))
}

pub fn parse_written(text: &str, host: &Host) -> Result<Written, String> {
    let url = Url::split(text);
    let default_port = match url.scheme.as_str() {
        "tls" => TLS_PORT,
        "https" => HTTPS_PORT,
        _ => DNS_PORT,
    };
    let target = url.target(default_port, host)?;
    let protocol = match (url.scheme.as_str(), url.path) {
        ("" | "udp", None) => url.plain("tls").map(|()| Protocol::Udp)?,
        ("tcp", None) => url.plain("tls").map(|()| Protocol::Tcp)?,
        ("tls", None) => Protocol::Tls { name: url.tls_name(target.clone())? },
        ("https", path) => Protocol::Https {
            name: url.tls_name(target.clone())?,
            path: path.map_or_else(|| Ok(DOH_PATH.to_owned()), doh_path)?,
        },
        _ => {
            let forms = "ADDR[:PORT], tcp://ADDR[:PORT], tls://ADDR[:PORT]#NAME \
                         or https://ADDR[:PORT]/PATH#NAME";
            return Err(expected(forms, text));
        }
    };
    Ok(Written { target, protocol })
}

impl Written {
    /// The upstream, unless it has a host name.
    pub fn with_address(&self) -> Option<Upstream> {
        let Target::Address(addr) = self.target else { return None };
        Some(Upstream { addr, protocol: self.protocol.clone() })
    }
}

impl From<Upstream> for Written {
    fn from(Upstream { addr, protocol }: Upstream) -> Self {
        Self { target: addr.into(), protocol }
    }
}

/// The canonical spelling. State files compare it, so a change here discards saved entries.
impl fmt::Display for Upstream {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Written::from(self.clone()).fmt(f)
    }
}

impl fmt::Display for Written {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let addr = &self.target;
        match &self.protocol {
            Protocol::Udp => write!(f, "{addr}"),
            Protocol::Tcp => write!(f, "tcp://{addr}"),
            Protocol::Tls { name } => write!(f, "tls://{addr}#{name}"),
            Protocol::Https { name, path } => write!(f, "https://{addr}{path}#{name}"),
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
