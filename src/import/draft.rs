//! The configuration being written, in which every part remembers the lines that it came from.

use std::collections::BTreeSet;
use std::fmt::{self, Display, Write};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use hickory_proto::rr::Name;
use toml::Value;

use super::directive::Directive;
use super::local::{List, Local};
use crate::config::address::CONSUL_DNS_PORT;
use crate::config::assemble::{self, MAX_ZONES};
use crate::config::document::Source;
use crate::config::error::Location;
use crate::config::keys::{self, POLICY_KEYS, Scope};
use crate::config::upstream::Written;
use crate::config::{Error, Host, MAX_UPSTREAMS, Policy, print, text, value, zone_name};
use crate::local::LocalData;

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
    pub local: Local<'a>,
    settings: Vec<(&'static str, Part<'a>)>,
    listeners: Vec<SocketAddr>,
    zones: Vec<Zone<'a>>,
    notes: Vec<&'static str>,
    /// The keys of the directives that need no counterpart.
    not_needed: BTreeSet<&'a str>,
    skipped: Vec<(&'a Directive, String)>,
}

/// Present when files may be opened.
pub struct Disk {
    /// Where the imported file's relative paths start.
    pub folder: PathBuf,
}

pub struct Zone<'a> {
    name: Name,
    upstreams: Vec<Written>,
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
            local: Local::default(),
            settings: Vec::new(),
            listeners: Vec::new(),
            zones: Vec::new(),
            notes: Vec::new(),
            not_needed: BTreeSet::new(),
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
        let items = items.iter().map(|item| with_interface_name(item.to_string(), self.host));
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
        upstream: &Written,
        origin: &'a Directive,
    ) -> Result<&mut Zone<'a>, String> {
        let is_own = |addr| self.listeners().any(|own| self.host.reaches(addr, own));
        if upstream.target.addresses().into_iter().any(is_own) {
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
    pub fn upstreams(&self, name: &Name) -> &[Written] {
        self.zone_index(name).map_or(&[], |index| &self.zones[index].upstreams)
    }

    pub fn zones(&mut self) -> &mut [Zone<'a>] {
        &mut self.zones
    }

    pub fn zone_names(&self) -> Vec<Name> {
        self.zones.iter().map(|zone| zone.name.clone()).collect()
    }

    /// Sets policy keys for the implied zone `.` alone. They can only stand at the top level, where
    /// every zone would inherit them, so the zones so far get their own defaults spelt out.
    pub fn set_for_implied_root(
        &mut self,
        settings: Vec<(&'static str, Value)>,
        origin: &'a Directive,
    ) {
        for (name, value) in settings {
            let Some(key) = POLICY_KEYS.iter().find(|key| key.spec.name == name) else { continue };
            for zone in self.zones.iter_mut().filter(|zone| zone.setting(name).is_none()) {
                let default = (key.show)(&Policy::defaults(zone.is_discovery()));
                zone.settings.extend(default.map(|default| (name, default)));
            }
            self.set(name, value, &[origin]);
        }
    }

    /// For a file with no upstream for the root: holdfast must not use the host's nameservers.
    pub fn refuse_other_names(&mut self, origins: &[&'a Directive]) {
        self.set(keys::RESOLV_FILE, "/dev/null", origins);
        self.note("Names outside the zones are refused, as before: /dev/null lists no nameserver.");
    }

    /// Where a path in the imported file leads.
    pub fn path(&self, path: &str) -> PathBuf {
        self.disk.as_ref().map_or(Path::new(""), |disk| &disk.folder).join(path)
    }

    /// Records a directive whose absence changes no answer. It is named at the head of the file,
    /// and not among the lines that need the user's attention.
    pub fn not_needed(&mut self, directive: &'a Directive) {
        let is_plain = |c: char| c.is_ascii_alphanumeric() || "-_".contains(c);
        match &directive.key {
            key if key.len() < 64 && key.chars().all(is_plain) && self.not_needed.len() < 256 => {
                self.not_needed.insert(key);
            }
            _ => self.skip(directive, "holdfast needs no such setting"),
        }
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
            let Err(error) = check(&body, self.host) else {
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
        let has_resolv_file = self.settings.iter().any(|(key, _)| *key == keys::RESOLV_FILE);
        if self.zone_index(&Name::root()).is_none()
            && !has_resolv_file
            && !self.local.denies(&Name::root())
        {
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
        for keys in Vec::from_iter(self.not_needed.iter().copied()).chunks(5) {
            let _ = writeln!(header, "# Not needed: {}.", keys.join(", "));
        }
        header
    }

    /// The top-level keys in the order of the reference, then the zones, as far as `room` lasts.
    fn parts(&mut self, mut room: usize) -> Vec<Part<'a>> {
        let mut settings = std::mem::take(&mut self.settings);
        let lists = std::mem::take(&mut self.local).into_keys().into_iter();
        settings.extend(lists.filter_map(|(key, list)| Some((key, list_part(key, list)?))));
        settings.sort_by_key(|(key, _)| Scope::Top.keys().position(|spec| spec.name == *key));
        let alike = |a: &Zone<'_>, b: &Zone<'_>| a.body(self.host) == b.body(self.host);
        let zones: Vec<_> =
            self.zones.chunk_by(alike).map(|zones| zone_part(zones, self.host)).collect();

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
    pub fn is_discovery(&self) -> bool {
        self.is_consul() || self.setting(keys::DISCOVERY).is_some()
    }

    /// Makes the first upstream that is up decide, if there is a choice.
    pub fn keep_upstream_order(&mut self) {
        if self.upstreams.len() > 1 {
            self.settings.push((keys::UPSTREAM_ORDER, "listed".into()));
        }
    }

    fn setting(&self, key: &str) -> Option<&Value> {
        self.settings.iter().find(|(other, _)| *other == key).map(|(_, value)| value)
    }

    fn is_consul(&self) -> bool {
        let on_consul_port = |upstream: &Written| upstream.target.port() == CONSUL_DNS_PORT;
        let cached = !NO_CACHING.iter().all(|key| self.setting(key) == Some(&0.into()));
        let named = zone_name::is_consul(&self.name);
        cached && (named || (!self.name.is_root() && self.upstreams.iter().all(on_consul_port)))
    }

    /// Every line but the name's.
    fn body(&self, host: &Host) -> String {
        let show = |upstream: &Written| with_interface_name(upstream.to_string(), host);
        let upstreams: Vec<_> = self.upstreams.iter().map(show).collect();
        let upstreams = [(keys::UPSTREAMS, upstreams.into())];
        let discovery = (self.is_consul() && self.setting(keys::DISCOVERY).is_none())
            .then(|| (keys::DISCOVERY, true.into()));
        let settings = upstreams.iter().chain(&discovery).chain(&self.settings);
        settings.map(|(key, value)| format!("{key} = {value}\n")).collect()
    }
}

fn check(text: &str, host: &Host) -> Result<(), Error> {
    let mut config = assemble::config(&Source::new(text, host), &[])?;
    if config.host_names().next().is_some() {
        // It takes the local data to find a host name that depends on itself. The hosts files are
        // not read, since they may change.
        config.server.local.hosts_files.clear();
        LocalData::load(&config, &LocalData::default())?;
    }
    Ok(())
}

/// One table for zones that differ only in name.
fn zone_part<'a>(zones: &[Zone<'a>], host: &Host) -> Part<'a> {
    let names = zones.iter().map(|zone| &zone.name);
    Part {
        text: print::zone_heading(names) + &zones[0].body(host),
        origins: zones.iter().flat_map(|zone| zone.origins.clone()).collect(),
    }
}

/// A key with a list, which has a line for each item unless there is only one.
fn list_part<'a>(key: &str, list: List<'a>) -> Option<Part<'a>> {
    let items = Vec::from_iter(list.items.into_iter().map(|item| Value::from(item).to_string()));
    let text = match &items[..] {
        [] => return None,
        [item] => format!("{key} = [{item}]\n"),
        items => format!("{key} = [\n    {},\n]\n", items.join(",\n    ")),
    };
    Some(Part { text, origins: list.origins })
}

/// Spells the scope of a link-local address as its interface's name. The number changes whenever
/// the interface is made again.
fn with_interface_name(text: String, host: &Host) -> String {
    host.interfaces.iter().fold(text, |text, interface| {
        text.replace(&format!("%{}]", interface.index), &format!("%{}]", interface.name))
    })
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
