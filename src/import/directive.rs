//! One setting of the other resolver's file: its values, and why it may not carry over.

use std::time::Duration;

use crate::config::error::{Location, expected};
use crate::config::{keys, units, value};

/// One setting of the other resolver's file.
#[derive(Debug)]
pub struct Directive {
    /// Its position among all that were read.
    pub order: usize,
    pub location: Location,
    /// Its line, for the report.
    pub text: String,
    /// In lower case and with hyphens, except in a Corefile.
    pub key: String,
    pub args: Vec<String>,
    /// Why it could not be read or, for an include, followed.
    pub failure: Option<String>,
}

/// A key and its values, as a dialect finds them in a line.
pub type Setting = (String, Vec<String>);

impl Directive {
    /// The only value.
    pub fn arg(&self) -> Result<&str, String> {
        match self.args.as_slice() {
            [only] => Ok(only),
            args => Err(expected("one value", &args.join(" "))),
        }
    }

    pub fn flag(&self) -> Result<bool, String> {
        let arg = self.arg()?;
        value::flag(arg).ok_or_else(|| expected("yes or no", arg))
    }

    pub fn number(&self) -> Result<u32, String> {
        let arg = self.arg()?;
        arg.parse().map_err(|_| expected("a whole number", arg))
    }

    /// A number of seconds, as one of our durations.
    pub fn seconds(&self) -> Result<toml::Value, String> {
        Ok(units::show_duration(Duration::from_secs(self.number()?.into())).into())
    }

    /// Like [`Self::seconds`], for the limits on stale data in which 0 means none.
    pub fn stale_window(&self) -> Result<toml::Value, String> {
        match self.number()? {
            0 => Err(keys::NO_ENDLESS_WINDOW.to_owned()),
            _ => self.seconds(),
        }
    }

    pub fn port(&self) -> Result<u16, String> {
        let arg = self.arg()?;
        let port = arg.parse().ok().filter(|&port| port != 0);
        port.ok_or_else(|| expected("a port from 1 to 65535", arg))
    }
}

/// Fails with `reason` if a directive asks for what holdfast cannot do.
pub fn unsupported_if(condition: bool, reason: &str) -> Result<(), String> {
    if condition { Err(reason.to_owned()) } else { Ok(()) }
}

/// Why a directive that we do not translate has no counterpart, judged by a word in its key.
pub fn no_counterpart(key: &str) -> &'static str {
    const REASONS: &[(&str, &str)] = &[
        ("dhcp tftp pxe bootp enable-ra ra-param", "holdfast does DNS only"),
        ("trust dnssec val- insecure harden- module-config", "holdfast does not validate DNSSEC"),
        ("root-hints qname-minimisation prime", "holdfast forwards, and does not recurse"),
        ("private- bogus- rebind filter", "holdfast does not filter names or answers"),
    ];
    let fits = |words: &str| words.split(' ').any(|word| key.contains(word));
    let found = REASONS.iter().find(|(words, _)| fits(words));
    found.map_or("holdfast has no such setting", |(_, reason)| reason)
}

/// Whether `key` is one of the words in `keys`, where `*` stands for any start or end.
pub fn is_among(key: &str, keys: &str) -> bool {
    keys.split(' ').any(|word| match (word.strip_prefix('*'), word.strip_suffix('*')) {
        (Some(end), _) => key.ends_with(end),
        (_, Some(start)) => key.starts_with(start),
        _ => key == word,
    })
}
