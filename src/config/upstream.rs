//! One item of the `upstreams` key, read and written.

use std::fmt;
use std::net::SocketAddr;

use super::address::{DNS_PORT, HTTPS_PORT, TLS_PORT};
use super::error::expected;
use super::host::Host;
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

pub fn parse(text: &str, host: &Host) -> Result<Upstream, String> {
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
