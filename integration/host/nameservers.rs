//! Following the files that list the host's nameservers.

use std::fs;
use std::os::unix::fs::symlink;

use crate::support::*;

tests![
    resolv_conf_is_followed_however_it_changes,
    following_resolv_conf_is_no_reload,
    the_last_nameservers_are_kept_when_only_holdfast_is_listed,
    a_successor_gets_the_last_nameservers_without_a_state_file,
];

const RESOLV_CONF: &str = "/etc/resolv.conf";

/// A nameserver on 127.0.0.`host`, at which every name has the address 192.0.2.`host`.
fn nameserver(host: u8) -> Upstream {
    let listeners = Listeners { dns: ([127, 0, 0, host], 53).into(), ..Listeners::free() };
    Upstream::scripted_on(listeners, move |asked| {
        let address = record(&format!("{} 3600 A 192.0.2.{host}", asked.name()));
        [asked.answer((asked.query.queries[0].query_type == A).then_some(address))]
    })
}

fn listing(host: u8) -> String {
    format!("nameserver 127.0.0.{host}\n")
}

fn resolv_conf_is_followed_however_it_changes() {
    let namespace = Namespace::enter();
    let _servers = Vec::from_iter((11..=18).map(nameserver));
    let setup = Setup::new().following_resolv_conf(&namespace).with("listen = '127.0.0.1'");
    namespace.empty("/etc");
    let holdfast = setup.start();
    let dns = Transport::Udp.at(([127, 0, 0, 1], 53).into());
    let becomes = |host: u8| {
        let what = format!("nameserver {host} is in use");
        wait_until(&what, || dns.ask("www.test", A).data() == [format!("192.0.2.{host}")]);
    };
    assert_eq!(dns.ask("www.test", A).rcode(), Refused);

    fs::write(RESOLV_CONF, listing(11)).unwrap();
    becomes(11);
    fs::write(RESOLV_CONF, listing(12)).unwrap();
    becomes(12);
    fs::write("/etc/new", listing(13)).unwrap();
    fs::rename("/etc/new", RESOLV_CONF).unwrap();
    becomes(13);

    fs::write("/run/target", listing(14)).unwrap();
    symlink("/run/target", "/etc/new").unwrap();
    fs::rename("/etc/new", RESOLV_CONF).unwrap();
    becomes(14);
    fs::write("/run/new", listing(15)).unwrap();
    fs::rename("/run/new", "/run/target").unwrap();
    becomes(15);
    namespace.replace(RESOLV_CONF, &listing(16));
    becomes(16);

    fs::write(RESOLV_CONF, listing(1)).unwrap();
    fs::create_dir_all("/run/systemd/resolve").unwrap();
    for host in [17, 18] {
        fs::write("/run/systemd/resolve/resolv.conf", listing(host)).unwrap();
        becomes(host);
    }
    holdfast.stop();
}

fn following_resolv_conf_is_no_reload() {
    let namespace = Namespace::enter();
    let (_servers, registry) = ([11, 12].map(nameserver), Upstream::with_ttl(0));
    registry.require_client_certificates();
    fs::write(RESOLV_CONF, listing(11)).unwrap();
    let setup = Setup::new().following_resolv_conf(&namespace);
    let setup = setup.zone("sd", registry.over(Transport::Tls), CLIENT_CERTIFICATE);
    let holdfast = setup.start();

    setup.clone().with("local-domains = ['test', 'sd']").write();
    fs::remove_file(setup.path("ca.pem")).unwrap();
    fs::write(RESOLV_CONF, listing(12)).unwrap();
    holdfast.ask_until("www.test", A, |reply| reply.data() == ["192.0.2.12"]);
    assert_eq!(holdfast.ask("web.sd", A).data(), [ADDRESS]);
    assert_eq!(holdfast.metric("reloads_total"), 0.0);
}

fn the_last_nameservers_are_kept_when_only_holdfast_is_listed() {
    let namespace = Namespace::enter();
    let _servers = [11, 12].map(nameserver);
    fs::write(RESOLV_CONF, listing(11)).unwrap();
    let setup = Setup::new().following_resolv_conf(&namespace);
    let setup = setup.with("listen = '127.0.0.1'\nstate-file = 'state'");
    let resolves = |name: &str, host: u8| {
        let found = run_to_end(tool("getent").args(["--service=dns", "ahosts", name])).success();
        assert!(found.contains(&format!("192.0.2.{host} ")), "{found}");
    };
    let kept =
        "has no nameserver other than this resolver, so the last upstreams are kept: 127.0.0.11";

    let mut holdfast = setup.start();
    fs::write(RESOLV_CONF, listing(1)).unwrap();
    holdfast.wait_for_log(kept);
    resolves("a.test", 11);
    let reloaded = holdfast.run("reload --json").success();
    assert!(reloaded.contains(kept) && !reloaded.contains("REFUSED"), "{reloaded}");
    resolves("b.test", 11);

    wait_until("the upstreams are saved", || setup.path("state.upstreams").exists());
    holdfast.signal(SIGKILL);
    holdfast.wait();
    let holdfast = setup.start();
    holdfast.wait_for_log(kept);
    resolves("c.test", 11);
    assert!(holdfast.run("status").success().contains("kept: resolv.conf"));
    assert_eq!(holdfast.metric("nameservers_kept"), 1.0);

    fs::write(RESOLV_CONF, listing(1) + &listing(12)).unwrap();
    holdfast.wait_for_log("nameservers have changed");
    resolves("d.test", 12);
    assert_eq!(holdfast.metric("nameservers_kept"), 0.0);
}

fn a_successor_gets_the_last_nameservers_without_a_state_file() {
    let namespace = Namespace::enter();
    let _server = nameserver(11);
    fs::write(RESOLV_CONF, listing(11)).unwrap();
    let setup = Setup::new().following_resolv_conf(&namespace);
    let first = setup.start();
    fs::write(RESOLV_CONF, "").unwrap();
    let second = Process::spawn(setup.command().arg("--take-over"));
    second.wait_for_log("the last upstreams are kept: 127.0.0.11");
    first.wait_for_log("another daemon has taken over");
    first.stop();
    assert_eq!(Holdfast::adopt(&setup, second).ask("www.test", A).data(), ["192.0.2.11"]);
}
