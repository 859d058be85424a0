//! Reads one key's value. Many spellings are accepted, but an ambiguous one is an error.

use std::fmt::Display;
use std::net::SocketAddr;
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use toml::Spanned;
use toml::de::DeValue;

use super::document::Source;
use super::error::expected;
use super::{address, units};

/// The most items in one list.
pub const MAX_ITEMS: usize = 4096;

/// A value in its file. An `Err` is the reason, to which the caller adds the line and the key.
#[derive(Clone, Copy)]
pub struct Value<'a> {
    /// The key as it was written, in lower case and with hyphens.
    pub key: &'a str,
    pub toml: &'a Spanned<DeValue<'a>>,
    pub source: &'a Source<'a>,
}

impl Value<'_> {
    /// Any single value as text, so that quoting a number or a boolean changes nothing.
    pub fn text(self) -> Result<String, String> {
        match self.toml.get_ref() {
            DeValue::String(text) if text.contains(char::REPLACEMENT_CHARACTER) => {
                Err("the value is not valid UTF-8: save the file as UTF-8".to_owned())
            }
            DeValue::String(text) => Ok(text.trim().to_owned()),
            DeValue::Integer(number) => i64::from_str_radix(number.as_str(), number.radix())
                .map(|number| number.to_string())
                .map_err(|_| expected("a smaller number", number.as_str())),
            DeValue::Float(number) => Ok(number.as_str().to_owned()),
            DeValue::Boolean(flag) => Ok(flag.to_string()),
            DeValue::Datetime(time) => Ok(time.to_string()),
            DeValue::Array(_) => Err("expected one value, found a list".to_owned()),
            DeValue::Table(_) => Err("expected a value, found a table".to_owned()),
        }
    }

    /// A list without its repeats. One value counts as a list of one.
    pub fn list<T: PartialEq>(
        self,
        read: impl Fn(Self) -> Result<T, String>,
    ) -> Result<Vec<T>, String> {
        let Some(items) = self.toml.get_ref().as_array() else {
            return Ok(vec![read(self)?]);
        };
        if items.len() > MAX_ITEMS {
            return Err(format!("expected at most {MAX_ITEMS} items"));
        }
        let items = items.iter().map(|toml| read(Self { toml, ..self }));
        items.collect::<Result<_, _>>().map(without_repeats)
    }

    pub fn flag(self) -> Result<bool, String> {
        let text = self.text()?;
        flag(&text).ok_or_else(|| expected("true or false", &text))
    }

    /// One of `options`, in any letter case.
    pub fn choice<T: Copy>(self, options: &[(&str, T)]) -> Result<T, String> {
        let text = self.text()?;
        let found = options.iter().find(|(name, _)| name.eq_ignore_ascii_case(&text));
        found.map(|&(_, choice)| choice).ok_or_else(|| {
            let names: Vec<_> = options.iter().map(|&(name, _)| name).collect();
            expected(&format!("one of {}", names.join(", ")), &text)
        })
    }

    pub fn number<T>(self, range: RangeInclusive<T>) -> Result<T, String>
    where
        T: FromStr + PartialOrd + Display,
    {
        let text = self.text()?;
        let number = text.parse().ok().filter(|number| range.contains(number));
        number.ok_or_else(|| {
            let what = format!("a whole number from {} to {}", range.start(), range.end());
            expected(&what, &text)
        })
    }

    pub fn size(self, range: RangeInclusive<u64>) -> Result<u64, String> {
        let text = self.text()?;
        let size = units::size(&text)?;
        if range.contains(&size) {
            return Ok(size);
        }
        let [least, most] = [*range.start(), *range.end()].map(units::show_size);
        Err(expected(&format!("a size from {least} to {most}"), &text))
    }

    pub fn duration(self) -> Result<Duration, String> {
        units::parse_duration(&self.text()?)
    }

    /// A duration in the whole seconds that a record can carry.
    pub fn ttl(self) -> Result<u32, String> {
        let duration = self.duration()?;
        match u32::try_from(duration.as_secs()) {
            Ok(seconds) if duration.subsec_nanos() == 0 => Ok(seconds),
            _ => Err(expected("a whole number of seconds", &self.text()?)),
        }
    }

    pub fn path(self) -> Result<PathBuf, String> {
        let text = self.text()?;
        if !self.toml.get_ref().is_str() || text.is_empty() || text.contains(char::is_control) {
            return Err(expected("a path (to have none, leave the key out)", &text));
        }
        if text.starts_with(['~', '$']) {
            return Err(expected("a path without ~ or $, which only a shell expands", &text));
        }
        Ok(self.source.folder.join(text))
    }

    pub fn socket(self, default_port: Option<u16>) -> Result<SocketAddr, String> {
        address::socket(&self.text()?, default_port, self.source.host)
    }

    pub fn sockets(self, default_port: u16) -> Result<Vec<SocketAddr>, String> {
        self.list(|item| item.socket(Some(default_port)))
    }
}

/// A key in lower case and with hyphens.
pub fn spelling(key: &str) -> String {
    key.trim().to_lowercase().replace('_', "-")
}

pub fn flag(text: &str) -> Option<bool> {
    match text.to_lowercase().as_str() {
        "true" | "yes" | "on" | "1" => Some(true),
        "false" | "no" | "off" | "0" => Some(false),
        _ => None,
    }
}

/// Keeps the first of each, in order.
pub fn without_repeats<T: PartialEq>(items: Vec<T>) -> Vec<T> {
    let mut kept = Vec::new();
    for item in items {
        if !kept.contains(&item) {
            kept.push(item);
        }
    }
    kept
}
