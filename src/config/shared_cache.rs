//! The `shared-cache` keys: where the fleet's answers are kept, and how a host signs in there.
//!
//! Other programs take a password inside the address, so someone will put one there. That is why no
//! error in this file quotes an address.

use std::fmt;
use std::net::{IpAddr, Ipv6Addr};
use std::path::PathBuf;

use rustls::pki_types::ServerName;

use super::address::split_off;
use super::error::{Error, expected};
use super::value::Value;
use super::{pem_files, text};

pub const PASSWORD_FILE: &str = "shared-cache-password-file";
pub const TLS_CA: &str = "shared-cache-tls-ca";
const DEFAULT_PORT: u16 = 6379;
const MAX_ADDRESSES: usize = 16;
const MAX_WORD_LEN: usize = 64;

#[derive(Debug, Clone, PartialEq)]
pub struct SharedCache {
    /// At least one. They are all ways to reach the same data.
    pub addresses: Vec<Address>,
    pub password_file: Option<PathBuf>,
    /// The system's roots if absent.
    pub tls_ca: Option<PathBuf>,
    /// Names a fleet whose hosts all see the same answers.
    pub prefix: String,
}

/// A server, a Sentinel, or a node of a cluster.
#[derive(Debug, Clone, PartialEq)]
pub struct Address {
    pub tls: bool,
    pub user: Option<String>,
    /// A host name, or an IP address without brackets.
    pub host: String,
    pub port: u16,
    /// Which of a Sentinel's primaries to use.
    pub primary: Option<String>,
    pub database: Option<u16>,
}

/// What the files that the keys name contain.
#[derive(PartialEq)]
pub struct Credentials {
    pub password: Option<Password>,
    /// As PEM.
    pub roots: Option<Vec<u8>>,
}

/// It has neither `Debug` nor `Display`, so nothing that holds one can be printed by mistake.
#[derive(Clone, PartialEq)]
pub struct Password(String);

impl Password {
    pub fn expose(&self) -> &str {
        &self.0
    }
}

impl SharedCache {
    pub fn read(value: Value<'_>) -> Result<Self, String> {
        let addresses = value.list(|item| Address::parse(&item.text()?))?;
        if !(1..=MAX_ADDRESSES).contains(&addresses.len()) {
            return Err(format!("expected 1 to {MAX_ADDRESSES} addresses"));
        }
        if addresses.iter().any(|address| address.tls != addresses[0].tls) {
            return Err("expected either redis:// or rediss:// for all addresses".to_owned());
        }
        Ok(Self { addresses, password_file: None, tls_ca: None, prefix: "holdfast".to_owned() })
    }

    pub fn read_prefix(&mut self, value: Value<'_>) -> Result<(), String> {
        self.prefix = value.text()?;
        match is_word(&self.prefix.replace(':', "-")) {
            true => Ok(()),
            false => Err(expected("up to 64 letters, digits and . _ - :", &self.prefix)),
        }
    }

    /// Reads the password and the root certificates. No error quotes a file.
    pub fn credentials(&self) -> Result<Credentials, Error> {
        let password = self.password_file.as_deref().map(|path| {
            let error = |reason: &str| Error::credential(PASSWORD_FILE, path, reason);
            let contents = text::read(path).map_err(|cause| error(&cause.to_string()))?;
            match contents.trim() {
                "" => Err(error("the file is empty")),
                lines if lines.contains('\n') => {
                    Err(error("expected the password alone, on one line"))
                }
                password => Ok(Password(password.to_owned())),
            }
        });
        let roots = self.tls_ca.as_deref().map(|path| pem_files::pem_roots(TLS_CA, path));
        Ok(Credentials { password: password.transpose()?, roots: roots.transpose()? })
    }

    /// What is wrong with the keys taken together.
    pub fn conflict(&self) -> Option<String> {
        if self.password_file.is_none() && self.addresses.iter().any(|it| it.user.is_some()) {
            return Some(format!("an address with a user name needs {PASSWORD_FILE}"));
        }
        (self.tls_ca.is_some() && !self.addresses[0].tls)
            .then(|| format!("{TLS_CA} needs rediss:// addresses"))
    }

    /// What to tell an operator whose settings are valid, but unlikely to do what was hoped.
    pub fn warnings(&self, is_used: bool) -> impl Iterator<Item = String> {
        let exposed = self.addresses.iter().find(|it| !it.tls && !it.is_loopback());
        let exposed = exposed.filter(|_| self.password_file.is_some()).map(|address| {
            format!("the shared cache's password goes to {address} in plain text; use rediss://")
        });
        let unused = (!is_used)
            .then(|| "no zone uses shared-cache; set discovery or share in one".to_owned());
        exposed.into_iter().chain(unused)
    }
}

impl Address {
    fn parse(text: &str) -> Result<Self, String> {
        let malformed =
            || "expected redis://[USER@]HOST[:PORT][/PRIMARY][/DATABASE], or rediss://".to_owned();
        let (scheme, rest) = text.split_once("://").ok_or_else(malformed)?;
        let tls = match scheme.to_lowercase().as_str() {
            "redis" => false,
            "rediss" => true,
            _ => return Err(malformed()),
        };
        let (user, rest) = rest.rsplit_once('@').map_or((None, rest), |(a, b)| (Some(a), b));
        if user.is_some_and(|user| user.contains(':')) {
            return Err(format!("an address must not contain a password: use {PASSWORD_FILE}"));
        }
        let (authority, path) = split_off(rest, '/');
        let (host, port) = host_and_port(authority).ok_or_else(malformed)?;
        let (primary, database) = primary_and_database(path.unwrap_or("")).ok_or_else(malformed)?;
        match user.is_none_or(is_word) {
            true => Ok(Self { tls, user: user.map(str::to_owned), host, port, primary, database }),
            false => Err(malformed()),
        }
    }

    fn is_loopback(&self) -> bool {
        self.host == "localhost" || self.host.parse().is_ok_and(|ip: IpAddr| ip.is_loopback())
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if self.tls { "rediss://" } else { "redis://" })?;
        self.user.iter().try_for_each(|user| write!(f, "{user}@"))?;
        match self.host.contains(':') {
            true => write!(f, "[{}]:{}", self.host, self.port)?,
            false => write!(f, "{}:{}", self.host, self.port)?,
        }
        self.primary.iter().try_for_each(|primary| write!(f, "/{primary}"))?;
        self.database.iter().try_for_each(|database| write!(f, "/{database}"))
    }
}

fn host_and_port(authority: &str) -> Option<(String, u16)> {
    let (host, port) = match authority.strip_prefix('[') {
        Some(rest) => {
            let (address, after) = rest.split_once(']')?;
            let port = if after.is_empty() { None } else { Some(after.strip_prefix(':')?) };
            (address.parse::<Ipv6Addr>().ok()?.to_string(), port)
        }
        None => {
            let (host, port) = split_off(authority, ':');
            let host = host.strip_suffix('.').unwrap_or(host);
            ServerName::try_from(host).ok()?;
            (host.to_lowercase(), port)
        }
    };
    let port = port.map_or(Some(DEFAULT_PORT), |port| port.parse().ok())?;
    (port != 0).then_some((host, port))
}

fn primary_and_database(path: &str) -> Option<(Option<String>, Option<u16>)> {
    let is_number = |word: &str| word.bytes().all(|byte| byte.is_ascii_digit());
    let (primary, database) = match split_off(path, '/') {
        ("", None) => (None, None),
        (database, None) if is_number(database) => (None, Some(database)),
        (primary, database) => (Some(is_word(primary).then_some(primary)?), database),
    };
    Some((primary.map(str::to_owned), database.map(str::parse).transpose().ok()?))
}

fn is_word(text: &str) -> bool {
    let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"._-".contains(&byte);
    (1..=MAX_WORD_LEN).contains(&text.len()) && text.bytes().all(allowed)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_is_printed_in_full_and_reads_back() {
        for (text, full) in [
            ("redis://192.0.2.1", "redis://192.0.2.1:6379"),
            ("REDISS://dns@Cache.Example./", "rediss://dns@cache.example:6379"),
            ("redis://[2001:DB8::1]:7000/3", "redis://[2001:db8::1]:7000/3"),
            ("redis://[::1]", "redis://[::1]:6379"),
            ("redis://sentinel:26379/main", "redis://sentinel:26379/main"),
            ("redis://sentinel:26379/main/2", "redis://sentinel:26379/main/2"),
        ] {
            let address = Address::parse(text).unwrap();
            assert_eq!(address.to_string(), full);
            assert_eq!(Address::parse(full), Ok(address));
        }
    }

    #[test]
    fn a_bad_address_is_refused_without_being_quoted() {
        for text in [
            "redis://:hunter2@cache",
            "redis://dns:hunter2@cache",
            "redis://dns:hunter2/x@cache",
            "redis://dns:x@hunter2@cache",
            "redis://cache?password=hunter2",
            "redis://cache/0?password=hunter2",
            "redis://cache:hunter2",
            "hunter2",
            "http://hunter2",
            "redis://",
            "redis://cache:0",
            "redis://[::1]6379",
            "redis://cache/99999",
            "redis://cache/a/b",
        ] {
            assert!(!Address::parse(text).unwrap_err().contains("hunter2"), "{text}");
        }
    }

    #[test]
    fn keys_that_cannot_work_together_are_refused() {
        for (keys, reason) in [
            ("shared-cache = []", "expected 1 to 16 addresses"),
            ("shared-cache = ['redis://a', 'rediss://b']", "for all addresses"),
            ("shared-cache = 'redis://hunter2@a'", "needs shared-cache-password-file"),
            ("shared-cache = 'redis://a'\nshared-cache-tls-ca = 'ca'", "needs rediss://"),
            ("shared-cache = 'redis://a'\nshared-cache-prefix = 'a{b}'", "letters, digits"),
        ] {
            let error = crate::config::parse(keys).unwrap_err().to_string();
            assert!(error.contains(reason) && !error.contains("hunter2"), "{error}");
        }
    }
}
