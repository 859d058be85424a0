//! Server blocks: their zones, and the plugins that decide where a name goes.

use hickory_proto::rr::Name;

use super::cache::Cache;
use super::forward::Forward;
use super::hosts::Hosts;
use super::names;
use super::syntax::{Statement, statements};
use crate::config::address::DNS_PORT;
use crate::config::assemble::MAX_ZONES;
use crate::import::directive::{Directive, is_among, unsupported_if};
use crate::import::draft::Draft;

/// The plugins that say how CoreDNS runs, and not what it answers.
const PROCESS_PLUGINS: &str = "bind bufsize cancel debug dnstap errors health loadbalance log loop \
    metadata minimal multisocket nsid pprof prometheus ready reload root timeouts trace";

pub struct Block<'a> {
    pub heading: &'a Directive,
    pub zones: Vec<Name>,
    /// The zones of its `kubernetes` plugin.
    pub cluster_zones: Vec<Name>,
    /// In the order of the file, in which the first that takes a name gets it.
    pub forwards: Vec<Forward<'a>>,
    pub cache: Option<Cache>,
    pub hosts: Option<Hosts<'a>>,
    /// The lines of its [`PROCESS_PLUGINS`], each with its options.
    pub process: Vec<(&'a Directive, Vec<&'a Directive>)>,
    /// The plugins that change its answers in a way that holdfast cannot, each with the reason.
    pub unsupported: Vec<(&'a Directive, String)>,
}

/// The port that holdfast takes over, and the blocks on it. holdfast serves the same zones on all
/// its listeners, so the blocks of other ports are skipped.
pub fn read<'a>(list: &[&'a Directive], draft: &mut Draft<'a>) -> (u16, Vec<Block<'a>>) {
    let mut found = Vec::new();
    for (headings, body) in split(list) {
        let mut keys = Vec::new();
        for line in headings {
            for word in [&line.key].into_iter().chain(&line.args) {
                let key = draft.or_skip(line, names::with_port(word.trim_end_matches(',')));
                keys.extend(key.map(|(zones, port)| (line, zones, port.unwrap_or(DNS_PORT))));
            }
        }
        found.push((keys, body));
    }
    let ports = found.iter().flat_map(|(keys, _)| keys).map(|&(.., port)| port);
    let port = ports.min_by_key(|&port| port != DNS_PORT).unwrap_or(DNS_PORT);

    let (mut blocks, mut taken) = (Vec::new(), Vec::new());
    for (keys, body) in found {
        let (first, mut heading) = (taken.len(), None);
        for (line, zones, own_port) in keys {
            let reason = if own_port != port {
                format!("holdfast has one set of zones, and takes those of port {port}")
            } else if taken.len() + zones.len() > MAX_ZONES {
                format!("holdfast takes at most {MAX_ZONES} zones")
            } else if zones.iter().any(|zone| taken.contains(zone)) {
                "an earlier block has the same zone".to_owned()
            } else {
                taken.extend(zones);
                heading.get_or_insert(line);
                continue;
            };
            draft.skip(line, reason);
        }
        blocks.extend(heading.map(|line| Block::read(line, taken[first..].to_vec(), body, draft)));
    }
    (port, blocks)
}

/// The heading lines and the body of each block. A heading that ends in a comma goes on in the
/// next line, and a block without braces takes the rest of the file.
fn split<'a, 'list>(
    list: &'list [&'a Directive],
) -> Vec<(Vec<&'a Directive>, &'list [&'a Directive])> {
    let (mut blocks, mut headings) = (Vec::new(), Vec::new());
    for Statement { line, body } in statements(list) {
        headings.push(line);
        match body {
            Some(body) => blocks.push((std::mem::take(&mut headings), body)),
            None if line.args.last().unwrap_or(&line.key).ends_with(',') => {}
            None if blocks.is_empty() => return vec![(headings.clone(), &list[headings.len()..])],
            None => blocks.push((std::mem::take(&mut headings), &[])),
        }
    }
    blocks.push((headings, &[]));
    blocks
}

impl<'a> Block<'a> {
    fn read(
        heading: &'a Directive,
        zones: Vec<Name>,
        body: &[&'a Directive],
        draft: &mut Draft<'a>,
    ) -> Self {
        let (cluster_zones, forwards, cache, hosts, process, unsupported) = Default::default();
        let mut block =
            Self { heading, zones, cluster_zones, forwards, cache, hosts, process, unsupported };
        for plugin in statements(body) {
            if let Err(reason) = block.read_plugin(plugin, draft) {
                block.unsupported.push((plugin.line, reason));
            }
        }
        block
    }

    /// The zones at which its handling of names can change.
    pub fn boundaries(&self) -> impl Iterator<Item = &Name> {
        let forwards = self.forwards.iter().flat_map(|one| one.except.iter().chain([&one.from]));
        let hosts =
            self.hosts.iter().flat_map(|hosts| hosts.zones.iter().chain(&hosts.fallthrough));
        let cached = self.cache.iter().flat_map(Cache::zones);
        self.zones.iter().chain(&self.cluster_zones).chain(forwards).chain(hosts).chain(cached)
    }

    fn read_plugin(
        &mut self,
        plugin: Statement<'a, '_>,
        draft: &mut Draft<'a>,
    ) -> Result<(), String> {
        let line = plugin.line;
        match line.key.as_str() {
            "forward" => self.forwards.push(Forward::read(plugin, draft)?),
            "cache" => self.cache = Some(Cache::read(plugin, &self.zones, draft)?),
            "hosts" => self.hosts = Some(Hosts::read(plugin, &self.zones, draft)?),
            // Its options stay with the cluster's DNS, which goes on serving these zones.
            "kubernetes" => self.cluster_zones = names::or_default(&line.args, &self.zones)?,
            "file" => return Err("give the zone a [[zone]] with the key file".to_owned()),
            "}" | "{" => return Err("this brace has no partner".to_owned()),
            key => {
                let known = is_among(key, PROCESS_PLUGINS);
                unsupported_if(!known, "holdfast has nothing like this plugin")?;
                self.process.push((line, plugin.children().map(|child| child.line).collect()));
            }
        }
        Ok(())
    }
}
