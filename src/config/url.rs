//! The URL form in which upstreams and watches are written.

use std::net::SocketAddr;

use rustls::pki_types::ServerName;

use super::address::{socket, split_off};
use super::error::expected;
use super::host::Host;

/// `[SCHEME://]AUTHORITY[/PATH][#NAME]`. URL crates refuse scopes and `ADDR@PORT`.
pub struct Url<'a> {
    pub scheme: String,
    pub authority: &'a str,
    pub path: Option<&'a str>,
    pub name: Option<&'a str>,
}

impl<'a> Url<'a> {
    pub fn split(text: &'a str) -> Self {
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

    pub fn destination(&self, default_port: u16, host: &Host) -> Result<SocketAddr, String> {
        let addr = socket(self.authority, Some(default_port), host)?;
        if addr.port() == 0 || addr.ip().is_unspecified() || addr.ip().is_multicast() {
            return Err(expected("one server's address and port", self.authority));
        }
        Ok(addr)
    }

    /// Rejects a `#NAME` on an unencrypted scheme, where no certificate would be checked.
    pub fn plain(&self, encrypted_scheme: &str) -> Result<(), String> {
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
    pub fn tls_name(&self, addr: SocketAddr) -> Result<String, String> {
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
