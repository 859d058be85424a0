//! Translates another resolver's configuration into ours, and says what did not carry over.

mod dnsmasq;
mod draft;
mod networks;
mod reader;
#[cfg(test)]
mod tests;
mod unbound;

use std::fmt;
use std::path::{self, Path};

use crate::config::error::Location;
use crate::config::{Error, Host, text};
use draft::{Disk, Draft};
use reader::{Directive, Reader};

/// Whose configuration is being read.
#[derive(Debug, Clone, Copy, PartialEq, clap::ValueEnum, strum::Display)]
pub enum Dialect {
    Unbound,
    #[strum(to_string = "dnsmasq")]
    Dnsmasq,
}

#[derive(Debug, PartialEq)]
pub struct Imported {
    /// A file that passes `holdfast check` on this host.
    pub config: String,
    /// In the order in which the other resolver reads them.
    pub skipped: Vec<Skipped>,
}

/// A line that did not carry over, in whole or in part.
#[derive(Debug, PartialEq)]
pub struct Skipped {
    pub location: Location,
    pub text: String,
    pub reason: String,
}

/// Translates the file at `path` and all that it includes.
pub fn file(dialect: Dialect, path: &Path) -> Result<Imported, Error> {
    file_on(&Host::detect(), dialect, path)
}

/// Translates `text` without touching a file: includes are skipped, and certificates not opened.
#[cfg(any(test, fuzzing))]
pub fn text(dialect: Dialect, text: &str) -> Result<Imported, Error> {
    let directives = Reader::new(dialect).read(&text::normalize(text), None);
    translate(dialect, &directives, &Host::default(), None)
}

impl fmt::Display for Skipped {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: `{}`: {}", self.location, self.text, self.reason)
    }
}

fn file_on(host: &Host, dialect: Dialect, path: &Path) -> Result<Imported, Error> {
    let unreadable = |cause| Error::Read { path: path.to_owned(), cause };
    let contents = text::read(path).map_err(unreadable)?;
    let mut folder = path::absolute(path).map_err(unreadable)?;
    folder.pop();
    let directives = Reader::new(dialect).read(&contents, Some(path));
    translate(dialect, &directives, host, Some(Disk { folder }))
}

fn translate(
    dialect: Dialect,
    directives: &[Directive],
    host: &Host,
    disk: Option<Disk>,
) -> Result<Imported, Error> {
    let mut draft = Draft::new(host, disk);
    let mut sound = Vec::new();
    for directive in directives {
        match &directive.fault {
            Some(reason) => draft.skip(directive, reason),
            None => sound.push(directive),
        }
    }
    match dialect {
        Dialect::Unbound => unbound::translate(&sound, &mut draft),
        Dialect::Dnsmasq => dnsmasq::translate(&sound, &mut draft),
    }
    draft.finish(dialect)
}

fn refuse_if(condition: bool, reason: &str) -> Result<(), String> {
    if condition { Err(reason.to_owned()) } else { Ok(()) }
}

/// Why a directive that we do not translate has no counterpart, judged by a word in its key.
fn no_counterpart(key: &str) -> &'static str {
    const REASONS: &[(&str, &str)] = &[
        ("dhcp tftp pxe bootp enable-ra ra-param", "holdfast does DNS only"),
        ("trust dnssec val- insecure harden- module-config", "holdfast does not validate DNSSEC"),
        ("root-hints qname-minimisation prime", "holdfast forwards, and does not recurse"),
        (
            "private- bogus- rebind domain-needed filter",
            "holdfast does not filter names or answers",
        ),
        (
            "local-zone local-data address host cname -record auth-",
            "holdfast serves no records of its own: these names go to their zone's upstreams",
        ),
        (
            "user group chroot pid daemon foreground syslog logfile log-facility",
            "this is for the service manager to set",
        ),
    ];
    let fits = |words: &str| words.split(' ').any(|word| key.contains(word));
    let found = REASONS.iter().find(|(words, _)| fits(words));
    found.map_or("holdfast has no such setting", |(_, reason)| reason)
}
