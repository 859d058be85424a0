//! The names that the other resolver answers itself, gathered for the keys `hosts-file`,
//! `local-records` and `local-domains`.

use std::collections::{HashMap, HashSet};
use std::net::IpAddr;
use std::path::Path;

use hickory_proto::rr::Name;

use super::directive::{Directive, unsupported_if};
use crate::config::document::Source;
use crate::config::error::{Location, expected};
use crate::config::value::MAX_ITEMS;
use crate::config::{Config, Error, Host, Line, assemble, keys, text, zone_name};
use crate::local::LocalData;

/// The networks whose reverse names mean nothing outside a site (RFC 6303).
pub const PRIVATE_NETWORKS: &str = "10.0.0.0/8 172.16.0.0/12 192.168.0.0/16 169.254.0.0/16 \
    192.0.2.0/24 198.51.100.0/24 203.0.113.0/24 fd00::/8 fe80::/10 2001:db8::/32";

/// This leaves a quarter of the largest file that holdfast reads for everything else.
const MAX_BYTES: usize = text::MAX_FILE_BYTES / 4 * 3;

/// A larger set of local records would not load.
const MAX_PER_OWNER: usize = 4096;

#[derive(Default)]
pub struct Local<'a> {
    hosts_files: List<'a>,
    records: List<'a>,
    domains: List<'a>,
    /// What the items of `domains` stand for. A network can be several names.
    denied: HashSet<Name>,
    /// The first record of each owner, and how many it has.
    owners: HashMap<String, (String, usize)>,
    /// An empty configuration, in which each record is tried.
    trial: Option<Config>,
    bytes: usize,
}

/// The items of one key, each given once, and the lines that they came from.
#[derive(Default)]
pub struct List<'a> {
    pub items: Vec<String>,
    pub origins: Vec<&'a Directive>,
    seen: HashSet<String>,
}

impl<'a> Local<'a> {
    pub fn hosts_file(&mut self, path: &Path, origin: Option<&'a Directive>) {
        self.hosts_files.push(path.display().to_string(), origin);
    }

    /// Adds a line of a zone file whose names are written in full.
    pub fn record(&mut self, line: String, origin: &'a Directive) -> Result<(), String> {
        let owner = line.split(' ').next().unwrap_or_default().to_owned();
        // An alias excludes every other record of its name, so a conflict shows against the first.
        let first = self.owners.get(&owner).map(|(first, _)| first);
        let lines = first.into_iter().chain([&line]).cloned().collect();
        self.try_loading(lines).map_err(|error| match error {
            Error::Syntax { reason, .. } | Error::Setting { reason, .. } => reason,
            other => other.to_string(),
        })?;
        self.make_room(&line)?;
        let (_, count) = self.owners.entry(owner).or_insert_with(|| (line.clone(), 0));
        *count += 1;
        unsupported_if(*count > MAX_PER_OWNER, "the name has too many records")?;
        self.records.push(line, Some(origin));
        Ok(())
    }

    /// Gives each of `names` this address. With `reverse`, the address gets the first name.
    pub fn host(
        &mut self,
        names: &[String],
        address: IpAddr,
        ttl: Option<u32>,
        reverse: bool,
        origin: &'a Directive,
    ) -> Result<(), String> {
        let rtype = if address.is_ipv4() { "A" } else { "AAAA" };
        for name in names {
            self.record(line(name, ttl, &format!("{rtype} {address}")), origin)?;
        }
        match names.first().filter(|_| reverse) {
            Some(name) => self.record(reverse_line(address, ttl, name), origin),
            None => Ok(()),
        }
    }

    /// Keeps a domain, or the reverse zones of a network, from being forwarded.
    pub fn deny(&mut self, domain: &str, origin: Option<&'a Directive>) -> Result<(), String> {
        let names = zone_name::parse(domain)?;
        let too_many = format!("{} takes at most {MAX_ITEMS} domains", keys::LOCAL_DOMAINS);
        unsupported_if(self.denied.len() + names.len() > MAX_ITEMS, &too_many)?;
        self.make_room(domain)?;
        self.denied.extend(names);
        self.domains.push(domain.to_owned(), origin);
        Ok(())
    }

    /// Denies the built-in `domains`, apart from the zones among them that `is_exempt` accepts.
    pub fn deny_built_in(&mut self, domains: &str, is_exempt: impl Fn(&Name) -> bool) {
        for domain in domains.split(' ') {
            let names = zone_name::parse(domain).unwrap_or_default();
            let wanted =
                names.iter().filter(|name| !is_exempt(name) && !self.denied.contains(name));
            let mut wanted = Vec::from_iter(wanted.map(zone_name::show));
            if wanted.len() == names.len() {
                wanted = vec![domain.to_owned()];
            }
            // The file's own domains come first, and have been reported if the list is full.
            wanted.iter().for_each(|domain| _ = self.deny(domain, None));
        }
    }

    /// Whether `name` is in a domain that is not forwarded.
    pub fn denies(&self, name: &Name) -> bool {
        (0..=name.iter().len()).any(|labels| self.denied.contains(&name.trim_to(labels)))
    }

    pub fn into_keys(self) -> [(&'static str, List<'a>); 3] {
        [
            (keys::HOSTS_FILE, self.hosts_files),
            (keys::LOCAL_RECORDS, self.records),
            (keys::LOCAL_DOMAINS, self.domains),
        ]
    }

    fn try_loading(&mut self, lines: Vec<String>) -> Result<(), Error> {
        let trial = match &mut self.trial {
            Some(trial) => trial,
            none => none.insert(assemble::config(&Source::new("", &Host::default()), &[])?),
        };
        let line = |text| Line { text, location: Location { file: None, line: None } };
        trial.server.local.records = lines.into_iter().map(line).collect();
        LocalData::load(trial, &LocalData::default()).map(drop)
    }

    fn make_room(&mut self, item: &str) -> Result<(), String> {
        const INDENT_AND_QUOTES: usize = 8;
        self.bytes += item.len() + INDENT_AND_QUOTES;
        let reason = "the configuration would be too large; put long lists in a hosts file";
        unsupported_if(self.bytes > MAX_BYTES, reason)
    }
}

impl<'a> List<'a> {
    fn push(&mut self, item: String, origin: Option<&'a Directive>) {
        if self.seen.insert(item.clone()) {
            self.items.push(item);
            self.origins.extend(origin);
        }
    }
}

/// A line of a zone file. `rest` is the type and the data.
pub fn line(owner: &str, ttl: Option<u32>, rest: &str) -> String {
    match ttl {
        Some(ttl) => format!("{owner} {ttl} {rest}"),
        None => format!("{owner} {rest}"),
    }
}

/// The PTR record that gives `address` this name.
pub fn reverse_line(address: IpAddr, ttl: Option<u32>, name: &str) -> String {
    line(&zone_name::show(&address.into()), ttl, &format!("PTR {name}"))
}

/// Reads one domain name.
pub fn name(text: &str) -> Result<Name, String> {
    let names = if text.contains('/') { Vec::new() } else { zone_name::parse(text)? };
    names.into_iter().next().ok_or_else(|| expected("a domain name", text))
}

/// One domain name as a record spells it.
pub fn spelt(text: &str) -> Result<String, String> {
    Ok(zone_name::show(&name(text)?))
}

/// The owner that stands for every name below `domain`.
pub fn wildcard(domain: &Name) -> String {
    if domain.is_root() { "*".to_owned() } else { format!("*.{}", zone_name::show(domain)) }
}
