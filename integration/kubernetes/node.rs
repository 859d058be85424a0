//! A node set up by the shipped files, and a pod's C library asking it.

use std::collections::BTreeSet;
use std::fs;
use std::net::SocketAddr;
use std::process::Command;
use std::time::Instant;

use super::cluster::{Cluster, wait_for_addresses};
use super::objects::*;
use super::route::State;
use crate::support::*;

cluster_tests![
    glibc_and_musl_resolve_through_an_outage_of_cluster_dns,
    an_update_in_an_outage_loses_no_answer,
];

pub const MANIFEST_TESTS: &[Test] = &[Test {
    path: concat!(module_path!(), "::the_nodes_address_and_rules_are_set_kept_and_removed"),
    run: the_nodes_address_and_rules_are_set_kept_and_removed,
}];

const SHIPPED: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/conf/kubernetes");
const RESOLVER: &str = "169.254.20.10";

fn the_nodes_address_and_rules_are_set_kept_and_removed() {
    let namespace = Namespace::enter();
    let has_address = || run_to_end(tool("ip").arg("address")).success().contains(RESOLVER);
    let rules = |table| {
        run_to_end(tool("iptables").args(["-t", table, "-S"])).success().matches(RESOLVER).count()
    };
    for _ in 0..2 {
        let output = run_to_end(&mut prepare_node("once"));
        assert_eq!(
            (output.stderr.as_str(), has_address(), rules("raw"), rules("filter")),
            ("", true, 6, 4)
        );
    }
    namespace.ip(&format!("address del {RESOLVER}/32 dev lo"));
    run_to_end(tool("iptables").args(["-t", "raw", "-F"])).success();
    let mut keeper = Process::spawn(&mut prepare_node("keep"));
    wait_until("both are back", || has_address() && rules("raw") == 6);
    keeper.signal(SIGTERM);
    keeper.wait();

    run_to_end(&mut prepare_node("undo")).success();
    assert_eq!((has_address(), rules("raw"), rules("filter")), (false, 0, 0));
}

/// It prints the times, each of which includes starting the program.
fn glibc_and_musl_resolve_through_an_outage_of_cluster_dns(cluster: &Cluster) {
    cluster.apply([
        cluster_ip("db", "10.96.0.20", 80),
        headless("web"),
        slice("web", &["192.0.2.7"]),
    ]);
    let holdfast = cluster.run(&shipped(cluster));
    let search = format!("{NAMESPACE}.svc.cluster.local svc.cluster.local cluster.local");
    let resolv_conf = format!("nameserver {RESOLVER}\nsearch {search}\noptions ndots:5\n");
    cluster.namespace.replace("/etc/resolv.conf", &resolv_conf);
    let programs = [("glibc", "cc"), ("musl", "musl-gcc")].map(|(library, compiler)| {
        let source = concat!(env!("CARGO_MANIFEST_DIR"), "/integration/clients/lookup.c");
        let program = cluster.namespace.folder().join(library);
        run_to_end(tool(compiler).args([source, "-o"]).arg(&program)).success();
        (library, program)
    });
    let look_up_all = |round: &str| {
        let mut times = Vec::new();
        for (library, program) in &programs {
            let new_outside_name = format!("{round}.{library}.example");
            for (name, address) in [
                ("db", "10.96.0.20"),
                ("web.shop", "192.0.2.7"),
                (&fqdn("web"), "192.0.2.7"),
                (&new_outside_name, ADDRESS),
            ] {
                let began = Instant::now();
                let output = Command::new(program).arg(name).output().unwrap();
                times.push((began.elapsed(), format!("{library} {name}")));
                let found = BTreeSet::from_iter(str::from_utf8(&output.stdout).unwrap().lines());
                assert_eq!(found, [address].into(), "{library} {name}: {output:?}");
            }
        }
        times
    };
    look_up_all("before");

    cut_off(cluster, &holdfast);
    let mut times = Vec::from_iter((0..10).flat_map(|round| look_up_all(&format!("new-{round}"))));
    times.sort();
    let ((median, _), (slowest, name)) = (&times[times.len() / 2], &times[times.len() - 1]);
    println!(
        "{} lookups in the outage: median {median:.1?}, slowest {slowest:.1?} ({name})",
        times.len()
    );
}

fn an_update_in_an_outage_loses_no_answer(cluster: &Cluster) {
    cluster.apply([cluster_ip("db", "10.96.0.20", 80)]);
    let setup = shipped(cluster);
    let old = cluster.run(&setup);
    wait_for_addresses(&old, "db", &["10.96.0.20"]);
    cut_off(cluster, &old);

    // Pods of some clusters have addresses in the range for carrier-grade NAT.
    cluster.namespace.ip("address add 100.64.0.7/32 dev lo");
    let mut pod = Connection::udp([100, 64, 0, 7].into(), resolver());
    let mut ask = || assert_eq!(pod.ask(&fqdn("db"), A).data(), ["10.96.0.20"]);
    let new = Process::spawn(cluster.in_a_pod(&setup).arg("--take-over"));
    wait_until("the new process has taken over", || {
        ask();
        new.log().contains("listening on")
    });
    old.stop();
    (0..100).for_each(|_| ask());
}

/// Prepares the node, and gives the shipped configuration with the test's own upstreams. TTLs are
/// cut to a second, so that an outage soon leaves only stale answers.
fn shipped(cluster: &Cluster) -> Setup {
    run_to_end(&mut prepare_node("once")).success();
    let text = fs::read_to_string(format!("{SHIPPED}/holdfast.toml")).unwrap();
    let mut keys: toml::Table = text.parse().unwrap();
    let mut zone = keys["zone"][0].as_table().unwrap().clone();
    zone.retain(|key, _| key != "upstreams");
    keys.retain(|key, _| key == "allow");
    let setup = cluster.setup(&format!("{zone}\nmax-ttl = 1")).with(&keys.to_string());
    let listen = format!("listen = ['{}', '{}']", resolver(), setup.listeners.dns);
    setup.with(&listen)
}

/// Silences the control plane and cluster DNS, and waits until the resolver knows it.
fn cut_off(cluster: &Cluster, holdfast: &Holdfast) {
    cluster.api.set(State::Closed);
    cluster.dns.set(State::Stalled);
    holdfast.ask_until(&fqdn("db"), A, Reply::is_stale);
    wait_until("the outage is known", || {
        holdfast.ask(&fqdn("db"), A);
        holdfast.metric("upstream_up zone=cluster.local") == 0.0
    });
}

fn resolver() -> SocketAddr {
    SocketAddr::new(RESOLVER.parse().unwrap(), 53)
}

fn prepare_node(mode: &str) -> Command {
    // The script needs these, and the test is skipped without them.
    drop([tool("ip"), tool("iptables")]);
    let mut command = tool("sh");
    command
        .arg(format!("{SHIPPED}/prepare-node.sh"))
        .arg(mode)
        .env("PATH", "/usr/sbin:/usr/bin:/sbin:/bin");
    command
}
