//! Turns server blocks into zones.
//!
//! CoreDNS gives a name to the block with the longest matching zone, and there to the first plugin
//! that takes it. The outcome can change only at a zone that some line mentions. So each of those
//! is routed as CoreDNS would route it, and becomes a zone if it differs from its parent.

use std::collections::{BTreeSet, HashMap};
use std::net::SocketAddr;
use std::path::Path;

use hickory_proto::rr::Name;
use toml::Value;

use super::block::Block;
use super::forward::{Forward, Target};
use super::hosts::Hosts;
use super::names;
use crate::config::assemble::MAX_ZONES;
use crate::config::error::expected;
use crate::config::{Protocol, Upstream, keys, upstream, zone_name};
use crate::import::directive::{Directive, unsupported_if};
use crate::import::draft::Draft;

const RESOLV_CONF: &str = "/etc/resolv.conf";

type Settings = Vec<(&'static str, Value)>;

#[derive(Clone, PartialEq)]
enum Route {
    Forward(Vec<Target>, Settings),
    /// CoreDNS has nowhere to send these names.
    Nowhere,
}

/// With `cluster_dns`, the blocks are those of the server at that address, and the zones are for a
/// resolver in front of it. That server gets the names that only it can answer.
pub fn write<'a>(blocks: &[Block<'a>], cluster_dns: Option<SocketAddr>, draft: &mut Draft<'a>) {
    let by_zone: HashMap<_, _> =
        blocks.iter().flat_map(|block| block.zones.iter().map(move |zone| (zone, block))).collect();
    let mut routes = HashMap::new();
    let mut implied_root = None;
    for name in boundaries(blocks, draft) {
        let Some(block) = ancestors(&name).find_map(|zone| by_zone.get(&zone)) else { continue };
        let (route, origin) = route(&name, block, cluster_dns);
        let parent = ancestors(&name).find_map(|zone| routes.get(&zone));
        let outcome = match &route {
            _ if parent == Some(&route) => Ok(()),
            Route::Nowhere => draft.local.deny(&zone_name::show(&name), Some(origin)),
            Route::Forward(targets, settings) => match &targets[..] {
                [Target::File(file)] if name.is_root() => {
                    implied_root = Some((file.clone(), settings.clone(), origin));
                    Ok(())
                }
                _ => write_zone(&name, targets, settings, origin, draft),
            },
        };
        draft.or_skip(origin, outcome);
        routes.insert(name, route);
    }
    if !by_zone.contains_key(&Name::root()) && !blocks.is_empty() {
        draft.refuse_other_names(&[]);
    }
    if let Some((file, settings, origin)) = implied_root {
        if file != Path::new(RESOLV_CONF) {
            draft.set(keys::RESOLV_FILE, file.display().to_string(), &[origin]);
        }
        draft.set_for_implied_root(settings, origin);
        let forwards = by_zone[&Name::root()].forwards.iter();
        for option in forwards.filter(|one| one.from.is_root()).filter_map(|one| one.force_tcp) {
            draft.skip(option, "the nameservers of a file are asked over UDP first");
        }
    }
}

/// Every zone that a line mentions, with parents before their children.
fn boundaries<'a>(blocks: &[Block<'a>], draft: &mut Draft<'a>) -> BTreeSet<Name> {
    let mut names = BTreeSet::from_iter(blocks.iter().flat_map(|block| block.zones.clone()));
    for block in blocks {
        for name in block.boundaries() {
            if names.len() == MAX_ZONES && !names.contains(name) {
                draft.skip(block.heading, format!("holdfast takes at most {MAX_ZONES} zones"));
                break;
            }
            names.insert(name.clone());
        }
    }
    names
}

/// Where `block` sends `name`, and the line that says so.
fn route<'a>(
    name: &Name,
    block: &Block<'a>,
    cluster_dns: Option<SocketAddr>,
) -> (Route, &'a Directive) {
    let kept_by_hosts = block.hosts.as_ref().is_some_and(|hosts| hosts.keeps(name));
    let forward = block.forwards.iter().find(|one| one.takes(name)).filter(|_| !kept_by_hosts);
    let in_cluster = names::covers(&block.cluster_zones, name);
    if let Some(addr) = cluster_dns {
        let reads_hosts_file =
            |hosts: &Hosts<'_>| hosts.names_a_file() && names::covers(&hosts.zones, name);
        if in_cluster
            || !block.unsupported.is_empty()
            || block.hosts.as_ref().is_some_and(reads_hosts_file)
            || forward.is_none_or(|forward| !works_outside_the_pod(forward, name))
        {
            // TCP spares the node's conntrack table.
            let server = Target::Server(Upstream { addr, protocol: Protocol::Tcp }.into());
            let is_reverse = name.iter().next_back() == Some(b"arpa");
            let discovery = (in_cluster && !is_reverse).then(|| (keys::DISCOVERY, true.into()));
            return (Route::Forward(vec![server], Vec::from_iter(discovery)), block.heading);
        }
    }
    let Some(forward) = forward else { return (Route::Nowhere, block.heading) };
    let mut settings = forward.settings.clone();
    settings.extend(block.cache.iter().flat_map(|cache| cache.settings_for(name)));
    if is_default_cluster_domain(name) {
        settings.insert(0, (keys::DISCOVERY, true.into()));
    }
    (Route::Forward(forward.targets.clone(), settings), forward.line)
}

/// A Corefile that forwards this zone is that of a node's cache, such as NodeLocal DNSCache.
pub fn is_default_cluster_domain(name: &Name) -> bool {
    zone_name::show(name) == "cluster.local"
}

/// Whether a node can ask the upstreams of `forward` itself, so that their names resolve while the
/// cluster's DNS is down. Loopback addresses, host names and files belong to the CoreDNS pod, apart from
/// resolv.conf, which the pod has from its node.
fn works_outside_the_pod(forward: &Forward<'_>, name: &Name) -> bool {
    let is_shared = |target: &Target| match target {
        Target::Server(upstream) => {
            upstream.with_address().is_some_and(|upstream| !upstream.addr.ip().is_loopback())
        }
        Target::File(file) => {
            file == Path::new(RESOLV_CONF) && name.is_root() && forward.targets.len() == 1
        }
    };
    forward.targets.iter().all(is_shared)
        && !forward.settings.iter().any(|(key, _)| key.starts_with("tls-"))
}

fn write_zone<'a>(
    name: &Name,
    targets: &[Target],
    settings: &Settings,
    origin: &'a Directive,
    draft: &mut Draft<'a>,
) -> Result<(), String> {
    let mut upstreams = Vec::new();
    for target in targets {
        match target {
            Target::Server(upstream) => upstreams.push(upstream.clone()),
            Target::File(file) => {
                upstreams.extend(nameservers(file, draft)?.into_iter().map(Into::into));
                draft.note(
                    "Only \".\" can follow a resolv.conf; other zones have a copy of its list.",
                );
            }
        }
    }
    for upstream in &upstreams {
        let outcome = draft.forward(name, upstream, origin).map(|zone| {
            zone.settings.clone_from(settings);
            // A registry's denials must be short-lived, which is the default for such a zone.
            if zone.is_discovery() {
                zone.settings.retain(|(key, value)| {
                    *key != keys::MAX_NEGATIVE_TTL || value.as_integer() == Some(0)
                });
            }
        });
        draft.or_skip(origin, outcome);
    }
    Ok(())
}

/// The nameservers that `file` lists now.
fn nameservers(file: &Path, draft: &Draft<'_>) -> Result<Vec<Upstream>, String> {
    let text = (draft.host.read)(file);
    let text = text.map_err(|error| format!("cannot read {}: {error}", file.display()))?;
    let addrs = text.lines().filter_map(|line| {
        let mut words = line.split_whitespace();
        words.next().filter(|&word| word == "nameserver").and(words.next())
    });
    let upstreams = addrs.map(|addr| upstream::parse(&format!("{addr}@53"), draft.host));
    let upstreams = upstreams.collect::<Result<Vec<_>, _>>()?;
    let reason = expected("a file that lists nameservers", &file.to_string_lossy());
    unsupported_if(upstreams.is_empty(), &reason).map(|()| upstreams)
}

/// `name`, then each of its ancestors down to the root.
fn ancestors(name: &Name) -> impl Iterator<Item = Name> {
    (0..=name.iter().len()).rev().map(|labels| name.trim_to(labels))
}
