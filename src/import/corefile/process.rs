//! The plugins that say where CoreDNS listens and how it runs.

use std::net::{Ipv4Addr, SocketAddr};

use super::block::Block;
use super::{names, routes};
use crate::config::address::{self, DNS_PORT};
use crate::config::{Host, keys};
use crate::import::directive::{Directive, no_counterpart};
use crate::import::draft::Draft;
use crate::import::listeners;

/// The address that NodeLocal DNSCache made customary for a node's resolver.
const NODE_ADDRESS: Ipv4Addr = Ipv4Addr::new(169, 254, 20, 10);
/// The node itself, and the ranges that pods and nodes are given.
const CLUSTER_NETWORKS: [&str; 6] = [
    "127.0.0.0/8",
    "169.254.0.0/16",
    "10.0.0.0/8",
    "100.64.0.0/10",
    "172.16.0.0/12",
    "192.168.0.0/16",
];

/// For a resolver in front of the cluster's DNS. That keeps running, and keeps its own plugins.
pub fn write_for_node<'a>(blocks: &[Block<'a>], draft: &mut Draft<'a>) {
    draft.listen(keys::LISTEN, &[(NODE_ADDRESS, DNS_PORT).into()], &[]);
    draft.set(keys::METRICS_LISTEN, "0.0.0.0:9253", &[]);
    allow_cluster(draft);
    blocks.iter().flat_map(|block| &block.process).for_each(|(line, _)| draft.not_needed(line));
}

/// For a resolver that takes the place of this CoreDNS, on `port`.
pub fn write<'a>(blocks: &[Block<'a>], port: u16, draft: &mut Draft<'a>) {
    let (mut addrs, mut origins) = (Vec::new(), Vec::new());
    for (line, options) in blocks.iter().flat_map(|block| &block.process) {
        let outcome = match line.key.as_str() {
            "bind" => bind(line, options, port, draft.host).map(|found| {
                addrs.extend(found);
                origins.push(*line);
            }),
            _ => write_plugin(line, draft),
        };
        draft.or_skip(line, outcome);
    }
    addrs.sort();
    addrs.dedup();
    if addrs.is_empty() {
        draft.note(listeners::LOOPBACK_ONLY);
        origins.extend(blocks.first().map(|block| block.heading));
        addrs.extend((port != DNS_PORT).then_some(SocketAddr::from((Ipv4Addr::LOCALHOST, port))));
    }
    if !addrs.is_empty() {
        draft.listen(keys::LISTEN, &addrs, &origins);
    }
    if blocks.iter().flat_map(|block| &block.zones).any(routes::is_default_cluster_domain) {
        allow_cluster(draft);
    } else {
        listeners::allow_own_subnets(&addrs, &origins, draft);
    }
}

fn allow_cluster(draft: &mut Draft<'_>) {
    draft.set_list(keys::ALLOW, &CLUSTER_NETWORKS, &[]);
    draft.note("allow has the private IPv4 ranges; narrow it to your node and pod networks.");
}

/// Reads `bind ADDRESS|INTERFACE...` and its `except` option.
fn bind(
    line: &Directive,
    options: &[&Directive],
    port: u16,
    host: &Host,
) -> Result<Vec<SocketAddr>, String> {
    let sockets = |words: &[String]| {
        let each = words.iter().map(|word| {
            names::without_variables(word)?;
            let addr = address::socket(&format!("{word}@{port}"), None, host);
            addr.map(|addr| vec![addr]).or_else(|_| listeners::interface(word, port, host))
        });
        each.collect::<Result<Vec<_>, _>>().map(|lists| lists.concat())
    };
    let mut addrs = sockets(&line.args)?;
    for option in options {
        let excepted = sockets(&option.args)?;
        addrs.retain(|addr| !excepted.contains(addr));
    }
    Ok(addrs)
}

fn write_plugin<'a>(line: &'a Directive, draft: &mut Draft<'a>) -> Result<(), String> {
    let mut set = |key, value: toml::Value| draft.set(key, value, &[line]);
    match line.key.as_str() {
        "log" => set(keys::LOG_LEVEL, "debug".into()),
        "bufsize" if !line.args.is_empty() => set(keys::MAX_UDP_SIZE, line.number()?.into()),
        "prometheus" => {
            let addr = line.args.first().map_or("localhost:9153", String::as_str);
            let everywhere = if addr.starts_with(':') { "0.0.0.0" } else { "" };
            set(keys::METRICS_LISTEN, format!("{everywhere}{addr}").into());
        }
        "health" | "ready" => return Err("metrics-listen serves /healthz and /readyz".into()),
        "reload" => return Err("holdfast reloads on SIGHUP or `holdfast reload`".into()),
        "root" => return Err("relative paths start at the Corefile's folder instead".into()),
        "dnstap" | "nsid" | "pprof" | "trace" => return Err(no_counterpart(&line.key).into()),
        _ => draft.not_needed(line),
    }
    Ok(())
}
