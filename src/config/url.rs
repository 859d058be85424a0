//! The URL form in which upstreams and watches are written.

use rustls::pki_types::ServerName;

use super::address::split_off;
use super::error::expected;
use super::host::Host;
use super::target::Target;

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

    pub fn target(&self, default_port: u16, host: &Host) -> Result<Target, String> {
        Target::parse(self.authority, default_port, host)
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

    /// What the certificate must be for: `#NAME`, or else the host as it was written.
    pub fn tls_name(&self, target: impl Into<Target>) -> Result<String, String> {
        let name = match (self.name, target.into()) {
            (Some(name), _) => name.trim_end_matches('.').to_lowercase(),
            (None, Target::Named { host, .. }) => host.to_string(),
            _ if self.authority.to_lowercase().starts_with("localhost") => "localhost".into(),
            (None, Target::Address(addr)) => addr.ip().to_string(),
        };
        match ServerName::try_from(name.as_str()) {
            Ok(_) => Ok(name),
            Err(_) => Err(expected("the certificate's host name after #", &name)),
        }
    }
}
