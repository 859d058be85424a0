//! Upstreams that are given by host name.

use std::fs;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::support::*;

tests![
    every_address_is_an_upstream_and_changes_are_followed,
    the_last_addresses_outlast_an_outage_and_a_restart,
    a_name_that_does_not_resolve_delays_no_other_zone,
    the_name_comes_from_a_hosts_file_and_is_the_certificates,
    an_address_of_our_own_is_no_upstream,
];

/// An upstream at which every name has the addresses that the test puts in the list.
fn directory(addresses: &[&'static str]) -> (Upstream, Arc<Mutex<Vec<&'static str>>>) {
    let list = Arc::new(Mutex::new(addresses.to_vec()));
    let addresses = list.clone();
    let upstream = Upstream::scripted(move |asked| {
        let addresses = addresses.lock().clone().into_iter();
        let wanted = addresses.filter(|_| asked.query.queries[0].query_type == A);
        [asked.answer(wanted.map(|ip| record(&format!("{} 1 A {ip}", asked.name()))))]
    });
    (upstream, list)
}

/// The zone `sd` is forwarded to port 8600 of `agents.test`, a name of `directory`.
fn setup(directory: &Upstream) -> Setup {
    Setup::forwarding_to(directory).zone("sd", directory, "upstreams = 'agents.test:8600'")
}

/// It listens on 127.0.0.`host`, and gives every name the address 192.0.2.`host`.
fn agent(host: u8) -> Upstream {
    let listeners = Listeners { dns: ([127, 0, 0, host], 8600).into(), ..Listeners::free() };
    Upstream::scripted_on(listeners, move |asked| {
        [asked.answer([record(&format!("{} 0 A 192.0.2.{host}", asked.name()))])]
    })
}

fn every_address_is_an_upstream_and_changes_are_followed() {
    let _namespace = Namespace::enter();
    let _agents = [11, 13].map(agent);
    let (directory, addresses) = directory(&["127.0.0.12", "127.0.0.11"]);
    let holdfast = setup(&directory).start();
    assert_eq!(holdfast.ask("web.sd", A).data(), ["192.0.2.11"]);
    let status = holdfast.run("status").success();
    assert!(
        status.contains("127.0.0.12:8600")
            && status.contains("agents.test is 127.0.0.11, 127.0.0.12"),
        "{status}"
    );

    *addresses.lock() = vec!["127.0.0.13"];
    holdfast.ask_until("web.sd", A, |reply| reply.data() == ["192.0.2.13"]);
}

fn the_last_addresses_outlast_an_outage_and_a_restart() {
    let _namespace = Namespace::enter();
    let _agent = agent(11);
    let (directory, addresses) = directory(&["127.0.0.11"]);
    let setup = setup(&directory).with("state-file = 'state'\nserve-stale-ttl = 0");
    let holdfast = setup.start();
    assert_eq!(holdfast.ask("a.sd", A).data(), ["192.0.2.11"]);

    addresses.lock().clear();
    holdfast.wait_for_log("cannot look up agents.test: it has no address; its last addresses stay");
    holdfast.run("reload").success();
    assert_eq!(holdfast.ask("b.sd", A).data(), ["192.0.2.11"]);
    assert_eq!(holdfast.metric("failing_host_names zone=sd"), 1.0);

    directory.set_silent(true);
    holdfast.stop();
    assert_eq!(setup.start().ask("c.sd", A).data(), ["192.0.2.11"]);
}

fn a_name_that_does_not_resolve_delays_no_other_zone() {
    let _namespace = Namespace::enter();
    let (_agent, other) = (agent(11), Upstream::with_ttl(60));
    let (directory, _) = directory(&["127.0.0.11"]);
    directory.set_silent(true);
    let holdfast = setup(&directory).zone("other", &other, "").start();
    assert_eq!(holdfast.ask("web.other", A).data(), [ADDRESS]);

    holdfast.wait_for_log("cannot look up agents.test yet");
    assert_eq!(holdfast.ask("web.sd", A).rcode(), ServFail);
    assert!(holdfast.run("explain web.sd").success().contains("agents.test cannot be looked up"));
    directory.set_silent(false);
    holdfast.ask_until("web.sd", A, |reply| reply.data() == ["192.0.2.11"]);
}

fn the_name_comes_from_a_hosts_file_and_is_the_certificates() {
    let upstream = Upstream::with_ttl(60);
    for (transport, scheme) in Transport::ENCRYPTED.into_iter().zip(["tls", "https"]) {
        let server = upstream.over(transport);
        let keys = |name: &str| format!("upstreams = '{scheme}://{name}:{}'", server.addr.port());
        let setup = Setup::new().zone(".", server, &keys(SERVER_NAME));
        let setup = setup.zone("misnamed", server, &keys("other.test"));
        assert!(run_to_end(&mut setup.command()).failure().contains("depends on itself"));

        fs::write(setup.path("hosts"), format!("{} {SERVER_NAME} other.test", server.addr.ip()))
            .unwrap();
        let holdfast = setup.with("hosts-file = 'hosts'").start();
        assert_eq!(holdfast.ask("web.example", A).data(), [ADDRESS]);
        assert_eq!(holdfast.ask("web.misnamed", A).rcode(), ServFail);
        holdfast.wait_for_log("not valid for name");
    }
}

fn an_address_of_our_own_is_no_upstream() {
    let _namespace = Namespace::enter();
    let _agent = agent(12);
    let (directory, _) = directory(&["127.0.0.11", "127.0.0.12"]);
    let holdfast = setup(&directory).with("listen = '127.0.0.11:8600'").start();
    let dns = Transport::Udp.at(([127, 0, 0, 11], 8600).into());
    assert_eq!(dns.ask("web.sd", A).data(), ["192.0.2.12"]);
    assert!(!holdfast.run("status").success().contains("127.0.0.11:8600"));
}
