//! Flattens allow and deny rules, of which the longest prefix wins, into a list of networks.

use ipnet::{IpNet, Ipv4Net, Ipv6Net};

#[derive(Clone, Copy)]
pub struct Rule {
    pub network: IpNet,
    pub allow: bool,
}

/// Exactly the addresses that `rules` allow. Of two rules for one network, the later counts.
pub fn allowed(rules: &[Rule]) -> Vec<IpNet> {
    let mut networks = Vec::new();
    for everything in [Ipv4Net::default().into(), Ipv6Net::default().into()] {
        collect(everything, false, rules, &mut networks);
    }
    IpNet::aggregate(&networks)
}

fn collect(network: IpNet, inherited: bool, rules: &[Rule], networks: &mut Vec<IpNet>) {
    let within = rules.iter().filter(|rule| network.contains(&rule.network));
    let (exact, narrower): (Vec<Rule>, Vec<Rule>) =
        within.partition(|rule| rule.network == network);
    let allow = exact.last().map_or(inherited, |rule| rule.allow);
    if narrower.is_empty() {
        networks.extend(allow.then_some(network));
        return;
    }
    for half in network.subnets(network.prefix_len() + 1).into_iter().flatten() {
        collect(half, allow, &narrower, networks);
    }
}
