//! Leaving out members that fail their probes, or that someone reports.

use std::net::{SocketAddr, TcpListener};

use crate::support::consul::Member;
use crate::support::*;

agent_tests![
    a_dead_member_leaves_and_returns,
    with_probe_stale_members_are_probed_only_in_an_outage,
    a_veto_takes_a_member_out_until_it_is_cleared,
];

const WEB: &str = "web.service.consul";
const BOTH: &[&str] = &["127.0.1.1", "127.0.1.2"];
const FIRST: &[&str] = &["127.0.1.1"];

fn a_dead_member_leaves_and_returns(agent: &Agent) {
    let [_first, second] = listening_members(agent);
    let holdfast = Setup::new().consul(agent.dns, "probe = 'always'").start();
    wait_for_members(&holdfast, BOTH);

    let addr = second.local_addr().unwrap();
    drop(second);
    wait_for_members(&holdfast, FIRST);
    let listed = holdfast.run("veto --list").success();
    assert_eq!(listed, format!("{addr} fails its probes in zone consul\n"));

    let _second = TcpListener::bind(addr).unwrap();
    wait_for_members(&holdfast, BOTH);
}

fn with_probe_stale_members_are_probed_only_in_an_outage(agent: &Agent) {
    let [first, _] = listening_members(agent);
    let keys = "probe = 'stale'\nserve-stale-client-timeout = '2s'";
    let holdfast = Setup::new().consul(agent.dns, keys).start();
    holdfast.ask(WEB, A);
    // The ports come from the SRV set, which no client has asked for.
    holdfast.wait_for_metric("upstream_latency_seconds_count", 2);
    holdfast.wait_for_metric("uptime_seconds", 2);
    assert_eq!(holdfast.metric("probes_total"), 0.0);

    agent.freeze();
    wait_for_members(&holdfast, FIRST);
    // With every member out, the whole set is a better guess than none.
    drop(first);
    holdfast.wait_for_metric("dead_members", 2);
    wait_for_members(&holdfast, BOTH);
}

fn a_veto_takes_a_member_out_until_it_is_cleared(agent: &Agent) {
    let _members = listening_members(agent);
    let holdfast = Setup::new().consul(agent.dns, "").start();
    for (command, left) in [
        ("veto 127.0.1.2 --for 1h", FIRST),
        ("veto 127.0.1.1 --for 1h", BOTH),
        ("veto --clear 127.0.1.1", FIRST),
        ("veto --clear", BOTH),
    ] {
        holdfast.run(command).success();
        assert_eq!(served(&holdfast), [left; 2], "after {command}");
    }
}

fn listening_members(agent: &Agent) -> [TcpListener; 2] {
    [0, 1].map(|index| {
        let addr = SocketAddr::new(BOTH[index].parse().unwrap(), free_port());
        let member = Member::new(format!("web-{index}"), addr.ip());
        agent.register("web", [Member { port: addr.port(), ..member }]);
        TcpListener::bind(addr).unwrap()
    })
}

#[track_caller]
fn wait_for_members(holdfast: &Holdfast, addresses: &[&str]) {
    wait_until(&format!("the members are {addresses:?}"), || served(holdfast) == [addresses; 2]);
}

/// The addresses in the A answer, and those in the SRV answer.
fn served(holdfast: &Holdfast) -> [Vec<String>; 2] {
    [holdfast.ask(WEB, A).data(), holdfast.ask(WEB, SRV).additional_data()]
}
