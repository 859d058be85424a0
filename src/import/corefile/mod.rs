//! CoreDNS's Corefile.
//!
//! Usually holdfast takes the place of that CoreDNS. A file with the `kubernetes` plugin is
//! different: it belongs to a cluster's DNS, which keeps running, so the result is the
//! configuration of a node's resolver in front of it.

mod block;
mod cache;
mod forward;
mod hosts;
mod names;
mod process;
mod routes;
mod syntax;

use std::net::{Ipv4Addr, SocketAddr};

use super::directive::Directive;
use super::draft::Draft;
use crate::config::address::DNS_PORT;
pub use syntax::{settings, snippet_name};

/// The address that kubeadm gives the `kube-dns` service.
const USUAL_CLUSTER_DNS: Ipv4Addr = Ipv4Addr::new(10, 96, 0, 10);

/// `cluster_dns` is where a node reaches the server whose file this is, if that is a cluster's DNS.
pub fn translate<'a>(
    directives: &[&'a Directive],
    cluster_dns: Option<SocketAddr>,
    draft: &mut Draft<'a>,
) {
    let (port, blocks) = block::read(&syntax::expand_snippets(directives, draft), draft);
    let serves_cluster = blocks.iter().any(|block| !block.cluster_zones.is_empty());
    let cluster_dns = serves_cluster.then(|| {
        draft.note("This is for a node's resolver, in front of the cluster's DNS.");
        cluster_dns.unwrap_or_else(|| {
            draft.note("10.96.0.10 is assumed for the cluster's DNS; --cluster-dns gives another.");
            (USUAL_CLUSTER_DNS, DNS_PORT).into()
        })
    });
    if serves_cluster {
        process::write_for_node(&blocks, draft);
    } else {
        process::write(&blocks, port, draft);
    }
    draft.note("Every zone is cached and has stale answers, with or without a cache plugin.");

    const LEFT_TO_CLUSTER: &str = "left to the cluster's DNS, which gets the names of this block";
    for block in &blocks {
        for (line, reason) in &block.unsupported {
            draft.skip(line, if serves_cluster { LEFT_TO_CLUSTER } else { reason });
        }
        let Some(hosts) = &block.hosts else { continue };
        if !serves_cluster {
            hosts.write_file(draft);
        }
        if serves_cluster && hosts.names_a_file() {
            draft.skip(hosts.line, LEFT_TO_CLUSTER);
        } else {
            hosts.write_inline(draft);
        }
    }
    routes::write(&blocks, cluster_dns, draft);
}
