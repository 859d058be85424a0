//! Where to listen and whom to allow, for what the dialects have in common.

use std::net::{IpAddr, SocketAddr};

use ipnet::IpNet;

use super::directive::Directive;
use super::draft::Draft;
use crate::config::assemble::LOOPBACK;
use crate::config::error::expected;
use crate::config::{Host, keys};

pub const LOOPBACK_ONLY: &str =
    "This listens on loopback only; set listen and allow to serve other hosts.";

/// The addresses of the interface `name`.
///
/// Its link-local IPv6 address is left out. That changes whenever a bridge or a tunnel is made
/// again, and holdfast would then fail to start.
pub fn interface(name: &str, port: u16, host: &Host) -> Result<Vec<SocketAddr>, String> {
    match Vec::from_iter(host.sockets_of(name, port).filter(|addr| !is_link_local(addr.ip()))) {
        addrs if addrs.is_empty() => Err(expected("an interface that has an address here", name)),
        addrs => Ok(addrs),
    }
}

/// dnsmasq and CoreDNS answer whoever reaches them. The listeners' own subnets are the nearest
/// equivalent that cannot make an open resolver.
pub fn allow_own_subnets<'a>(
    listeners: &[SocketAddr],
    origins: &[&'a Directive],
    draft: &mut Draft<'a>,
) {
    if listeners.iter().all(|addr| addr.ip().is_loopback()) {
        return;
    }
    let serves = |own: &IpNet| {
        listeners.iter().any(|addr| addr.ip().is_unspecified() || addr.ip() == own.addr())
    };
    let subnets = draft.host.addresses().filter(serves).map(|own| own.trunc());
    let allowed = IpNet::aggregate(&subnets.chain(LOOPBACK).collect());
    draft.set_list(keys::ALLOW, &allowed, origins);
    draft.note("allow has the listeners' own subnets; add the networks of any other clients.");
}

fn is_link_local(ip: IpAddr) -> bool {
    matches!(ip, IpAddr::V6(ip) if ip.is_unicast_link_local())
}
