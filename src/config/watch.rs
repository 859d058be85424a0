//! The `watch` key: where a zone's registry is, and the token that it is shown.

use std::fmt;
use std::net::SocketAddr;
use std::path::PathBuf;

use super::address::{CONSUL_HTTP_PORT, CONSUL_HTTPS_PORT};
use super::error::{Error, expected};
use super::host::Host;
use super::text;
use super::url::Url;

pub const WATCH_TOKEN_FILE: &str = "watch-token-file";

/// Consul's HTTP API.
#[derive(Debug, Clone, PartialEq)]
pub struct Watch {
    pub addr: SocketAddr,
    /// For HTTPS, what the agent's certificate must be for.
    pub tls_name: Option<String>,
    pub token_file: Option<PathBuf>,
}

pub fn parse(text: &str, host: &Host) -> Result<Watch, String> {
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

impl Watch {
    /// Reads the token, which is then fit for an HTTP header. No error quotes the file.
    pub fn token(&self) -> Result<Option<String>, Error> {
        let Some(path) = &self.token_file else {
            return Ok(None);
        };
        let fault = |reason: &str| Error::credential(WATCH_TOKEN_FILE, path, reason);
        let contents = text::read(path).map_err(|error| fault(&error.to_string()))?;
        match contents.trim() {
            "" => Err(fault("the file is empty")),
            token if token.chars().all(|c| c.is_ascii_graphic() && c != '"') => {
                Ok(Some(token.to_owned()))
            }
            _ => Err(fault("expected the token alone: one word of ASCII, without quotes")),
        }
    }

    pub fn uses_tls(&self) -> bool {
        self.tls_name.is_some()
    }

    /// What to tell an operator whose token would cross the network unencrypted.
    pub fn warning(&self) -> Option<String> {
        let exposed =
            self.token_file.is_some() && !self.uses_tls() && !self.addr.ip().is_loopback();
        exposed.then(|| format!("the token goes to {self} in plain text; use https://"))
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
