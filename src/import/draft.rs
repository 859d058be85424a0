//! The configuration being written, in which every part remembers the lines that it came from.

use std::fmt::{self, Display, Write};
use std::net::SocketAddr;
use std::path::PathBuf;

use hickory_proto::rr::Name;
use toml::Value;

use super::directive::Directive;
use crate::config::address::CONSUL_DNS_PORT;
use crate::config::assemble::{self, MAX_ZONES};
use crate::config::document::Source;
use crate::config::error::Location;
use crate::config::keys::{self, Scope};
use crate::config::{Error, Host, MAX_UPSTREAMS, Upstream, print, text, value, zone_name};

/// The result of an import.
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

impl Display for Skipped {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: `{}`: {}", self.location, self.text, self.reason)
    }
}

/// The settings and zones so far, and the directives that were skipped.
pub struct Draft<'a> {
    pub host: &'a Host,
    pub disk: Option<Disk>,
    settings: Vec<(&'static str, Part<'a>)>,
    listeners: Vec<SocketAddr>,
    zones: Vec<Zone<'a>>,
    notes: Vec<&'static str>,
    skipped: Vec<(&'a Directive, String)>,
}

/// Present when files may be opened.
pub struct Disk {
    /// Where the imported file's relative paths start.
    pub folder: PathBuf,
}

pub struct Zone<'a> {
    name: Name,
    upstreams: Vec<Upstream>,
    /// Further keys.
    pub settings: Vec<(&'static str, Value)>,
    origins: Vec<&'a Directive>,
}

/// Lines of output that are kept or left out as one: a key, or a `[[zone]]` table.
struct Part<'a> {
    text: String,
    origins: Vec<&'a Directive>,
}

/// The policy of a zone that is forwarded and never cached.
pub const NO_CACHING: [&str; 4] =
    [keys::SERVE_STALE_TTL, keys::MIN_TTL, keys::MAX_TTL, keys::MAX_NEGATIVE_TTL];

impl<'a> Draft<'a> {
    pub fn new(host: &'a Host, disk: Option<Disk>) -> Self {
        Self {
            host,
            disk,
            settings: Vec::new(),
            listeners: Vec::new(),
            zones: Vec::new(),
            notes: Vec::new(),
            skipped: Vec::new(),
        }
    }

    /// Sets a top-level key, in place of any earlier value.
    pub fn set(&mut self, key: &'static str, value: impl Into<Value>, origins: &[&'a Directive]) {
        let text = format!("{key} = {}\n", value.into());
        self.settings.retain(|(other, _)| *other != key);
        self.settings.push((key, Part { text, origins: origins.to_vec() }));
    }

    pub fn set_list(
        &mut self,
        key: &'static str,
        items: &[impl ToString],
        origins: &[&'a Directive],
    ) {
        let items = items.iter().map(ToString::to_string);
        self.set(key, items.collect::<Vec<_>>(), origins);
    }

    /// Sets a key of listeners. They must be set before any zone, which may not forward to them.
    pub fn listen(&mut self, key: &'static str, addrs: &[SocketAddr], origins: &[&'a Directive]) {
        self.listeners.extend(addrs);
        self.set_list(key, addrs, origins);
    }

    /// Adds an upstream to the zone `name`, and returns that zone.
    pub fn forward(
        &mut self,
        name: &Name,
        upstream: &Upstream,
        origin: &'a Directive,
    ) -> Result<&mut Zone<'a>, String> {
        if self.listeners().any(|own| self.host.reaches(upstream.addr, own)) {
            return Err("that is the resolver's own address".to_owned());
        }
        let index = self.zone_index(name).unwrap_or(self.zones.len());
        if index == MAX_ZONES {
            return Err(format!("holdfast takes at most {MAX_ZONES} zones"));
        }
        if index == self.zones.len() {
            let (upstreams, settings, origins) = Default::default();
            self.zones.push(Zone { name: name.clone(), upstreams, settings, origins });
        }
        let zone = &mut self.zones[index];
        if !zone.upstreams.contains(upstream) {
            if zone.upstreams.len() == MAX_UPSTREAMS {
                return Err(format!("a zone takes at most {MAX_UPSTREAMS} upstreams"));
            }
            zone.upstreams.push(upstream.clone());
            zone.origins.push(origin);
        }
        Ok(zone)
    }

    /// The upstreams of the zone `name` so far.
    pub fn upstreams(&self, name: &Name) -> &[Upstream] {
        self.zone_index(name).map_or(&[], |index| &self.zones[index].upstreams)
    }

    /// Adds a remark for the head of the file.
    pub fn note(&mut self, note: &'static str) {
        self.notes.push(note);
    }

    pub fn skip(&mut self, directive: &'a Directive, reason: impl ToString) {
        self.skipped.push((directive, reason.to_string()));
    }

    /// The value of `outcome`; a failure is recorded against `directive`.
    pub fn or_skip<T>(
        &mut self,
        directive: &'a Directive,
        outcome: Result<T, String>,
    ) -> Option<T> {
        outcome.map_err(|reason| self.skip(directive, reason)).ok()
    }

    /// Writes the file. holdfast's own parser checks it, and each part that it refuses is left out
    /// and reported, so the result always loads.
    pub fn finish(mut self, dialect: impl Display) -> Result<Imported, Error> {
        let header = self.header(dialect);
        let mut parts = self.parts(text::MAX_FILE_BYTES - header.len());
        loop {
            let body: String = parts.iter().map(|part| part.text.as_str()).collect();
            let Err(error) = assemble::config(&Source::new(&body, self.host), &[]) else {
                let skipped = self.report();
                return Ok(Imported { config: header + &body, skipped });
            };
            let Some((index, reason)) = refused_part(&error, &parts) else {
                return Err(error);
            };
            self.leave_out(&parts.remove(index), &reason);
        }
    }

    fn listeners(&self) -> impl Iterator<Item = SocketAddr> {
        let is_default = !self.settings.iter().any(|(key, _)| *key == keys::LISTEN);
        let defaults = assemble::DEFAULT_LISTEN.iter().filter(move |_| is_default);
        self.listeners.iter().copied().chain(defaults.map(|wanted| wanted.at))
    }

    fn zone_index(&self, name: &Name) -> Option<usize> {
        self.zones.iter().position(|zone| zone.name == *name)
    }

    fn header(&mut self, dialect: impl Display) -> String {
        if self.zones.is_empty() {
            self.note("With no [[zone]], consul goes to 127.0.0.1:8600.");
        }
        if self.zone_index(&Name::root()).is_none() {
            self.note("With no zone \".\", other names go to the nameservers of /etc/resolv.conf.");
        }
        if self.zones.iter().any(Zone::is_consul) {
            self.note("discovery = true was added for Consul, whose answers have a TTL of 0.");
        }
        let mut header =
            format!("# Imported from {dialect}. Keys left out take holdfast's defaults.\n");
        for note in value::without_repeats(self.notes.clone()) {
            let _ = writeln!(header, "# {note}");
        }
        header
    }

    /// The top-level keys in the order of the reference, then the zones, as far as `room` lasts.
    fn parts(&mut self, mut room: usize) -> Vec<Part<'a>> {
        let mut settings = std::mem::take(&mut self.settings);
        settings.sort_by_key(|(key, _)| Scope::Top.keys().position(|spec| spec.name == *key));
        let alike = |a: &Zone<'_>, b: &Zone<'_>| a.body() == b.body();
        let zones: Vec<_> = self.zones.chunk_by(alike).map(zone_part).collect();

        let mut parts = Vec::new();
        for part in settings.into_iter().map(|(_, part)| part).chain(zones) {
            match room.checked_sub(part.text.len()) {
                Some(left) => {
                    room = left;
                    parts.push(part);
                }
                None => self.leave_out(&part, "the configuration would be too large to load"),
            }
        }
        parts
    }

    fn leave_out(&mut self, part: &Part<'a>, reason: &str) {
        for origin in &part.origins {
            self.skip(origin, reason);
        }
    }

    fn report(mut self) -> Vec<Skipped> {
        self.skipped.sort_by_key(|(directive, _)| directive.order);
        let skipped = self.skipped.into_iter().map(|(directive, reason)| Skipped {
            location: directive.location.clone(),
            text: directive.text.clone(),
            reason,
        });
        let mut skipped: Vec<_> = skipped.collect();
        skipped.dedup();
        skipped
    }
}

impl Zone<'_> {
    fn is_consul(&self) -> bool {
        let on_consul_port = |upstream: &Upstream| upstream.addr.port() == CONSUL_DNS_PORT;
        let cached = !self.settings.iter().any(|(key, _)| NO_CACHING.contains(key));
        let named = zone_name::is_consul(&self.name);
        cached && (named || (!self.name.is_root() && self.upstreams.iter().all(on_consul_port)))
    }

    /// Every line but the name's.
    fn body(&self) -> String {
        let upstreams: Vec<_> = self.upstreams.iter().map(Upstream::to_string).collect();
        let upstreams = [(keys::UPSTREAMS, upstreams.into())];
        let discovery = self.is_consul().then(|| (keys::DISCOVERY, true.into()));
        let settings = upstreams.iter().chain(&discovery).chain(&self.settings);
        settings.map(|(key, value)| format!("{key} = {value}\n")).collect()
    }
}

/// One table for zones that differ only in name.
fn zone_part<'a>(zones: &[Zone<'a>]) -> Part<'a> {
    let names = zones.iter().map(|zone| &zone.name);
    Part {
        text: print::zone_heading(names) + &zones[0].body(),
        origins: zones.iter().flat_map(|zone| zone.origins.clone()).collect(),
    }
}

/// The index of the part that has the line of `error`, and what is wrong with it.
fn refused_part(error: &Error, parts: &[Part<'_>]) -> Option<(usize, String)> {
    let Error::Setting { location, key, reason } = error else {
        return None;
    };
    let (line, mut end) = (location.line?, 0);
    let index = parts.iter().position(|part| {
        end += part.text.lines().count();
        line <= end
    })?;
    Some((index, format!("{key}: {reason}")))
}
