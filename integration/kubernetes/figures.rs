//! The figures in docs/kubernetes.md. They take minutes, and so are measured only when `FIGURES` is
//! set beside the real programs. The times are printed and never judged.

use std::env;
use std::thread::sleep;
use std::time::{Duration, Instant};

use serde_json::Value;

use super::cluster::{Cluster, Kind, wait_for_addresses};
use super::objects::*;
use super::real::Real;
use crate::support::*;

tests![time_from_a_change_to_clients, load_on_the_api_server];

const NODES: usize = 50;
/// Of the services that each node uses, a quarter are headless.
const SERVICES: usize = 40;
const QUIET: Duration = Duration::from_secs(120);
const CHANGES: usize = 200;

/// From just before the write is sent to the API server until a client has the new address.
fn time_from_a_change_to_clients() {
    let cluster = real_cluster();
    cluster.apply([headless("web"), slice("web", &["192.0.2.1"])]);
    let holdfast = cluster.watching();
    wait_for_addresses(&holdfast, "web", &["192.0.2.1"]);
    let coredns = Transport::Udp.at(real(&cluster).dns);
    for (label, server) in [("CoreDNS", coredns), ("holdfast", holdfast.over(Transport::Udp))] {
        let mut client = server.connect();
        let time_of_change = |index: usize| {
            sleep(Duration::from_millis(100));
            let (address, began) = (format!("192.0.2.{}", index + 2), Instant::now());
            cluster.apply([slice("web", &[&address])]);
            while client.ask(&fqdn("web"), A).data() != [address.as_str()] {
                assert!(began.elapsed() < PATIENCE, "{address} never arrived");
                sleep(Duration::from_micros(500));
            }
            began.elapsed()
        };
        let mut times = Vec::from_iter((0..CHANGES).map(time_of_change));
        times.sort();
        let [median, p99] = [50, 99].map(|percent| times[CHANGES * percent / 100]);
        println!("{label}, {CHANGES} changes: median {median:.1?}, p99 {p99:.1?}");
    }
}

/// Several nodes are run, because one would be lost in the API server's own noise.
fn load_on_the_api_server() {
    let cluster = real_cluster();
    let names = Vec::from_iter((0..SERVICES).map(|index| format!("web-{index}")));
    for (index, name) in names.iter().enumerate() {
        match index % 4 {
            0 => cluster
                .apply([headless(name), slice(name, &["192.0.2.1", "192.0.2.2", "192.0.2.3"])]),
            _ => cluster.apply([cluster_ip(name, &format!("10.96.1.{index}"), 80)]),
        }
    }
    let measure = |phase: &str, action: &mut dyn FnMut()| {
        let (before, began) = (Usage::of(real(&cluster)), Instant::now());
        action();
        let after = Usage::of(real(&cluster));
        println!(
            "{phase}: {:.0?}, {:.2} s of CPU, {} lists; then {} watches, {:.0} MiB resident",
            began.elapsed(),
            after.cpu - before.cpu,
            after.lists - before.lists,
            after.watches,
            after.resident / 1_048_576.0,
        );
        after.lists - before.lists
    };
    let mut change = || {
        for index in 0..CHANGES {
            cluster.apply([slice(&names[0], &[&format!("192.0.2.{}", index + 2)])]);
            sleep(Duration::from_millis(100));
        }
    };
    sleep(Duration::from_secs(15));
    measure("no nodes, changes", &mut change);
    measure("no nodes, quiet", &mut || sleep(QUIET));
    let mut nodes = Vec::new();
    measure(&format!("{NODES} nodes start"), &mut || {
        for _ in 0..NODES {
            let node = cluster.watching();
            names.iter().for_each(|name| assert_eq!(node.ask(&fqdn(name), A).rcode(), NoError));
            nodes.push(node);
        }
        nodes.iter().for_each(|node| node.wait_for_metric("watches state=live", SERVICES));
    });
    assert_eq!(measure("quiet", &mut || sleep(QUIET)), 0.0, "a quiet watch lists nothing");
    measure("changes", &mut change);
    assert_eq!(cluster.api.open_connections(), NODES);
}

/// From the API server's own metrics.
struct Usage {
    cpu: f64,
    resident: f64,
    /// Of services and slices within a namespace, which only the resolvers ask for.
    lists: f64,
    watches: f64,
}

impl Usage {
    fn of(real: &Real) -> Self {
        let metrics = real.request("GET", "/metrics", &Value::Null);
        let sum = |name: &str, is_wanted: &dyn Fn(&str) -> bool| -> f64 {
            let samples = metrics.lines().filter(|line| line.starts_with(name) && is_wanted(line));
            samples.map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap()).sum()
        };
        let is_ours = |line: &str, verb| {
            let is_watched = line.contains("\"services\"") || line.contains("\"endpointslices\"");
            is_watched && !line.contains("scope=\"cluster\"") && line.contains(verb)
        };
        Self {
            cpu: sum("process_cpu_seconds_total", &|_| true),
            resident: sum("process_resident_memory_bytes", &|_| true),
            lists: sum("apiserver_request_total", &|line| is_ours(line, "\"LIST\"")),
            watches: sum("apiserver_longrunning_requests", &|line| is_ours(line, "\"WATCH\"")),
        }
    }
}

fn real_cluster() -> Cluster {
    if env::var_os("FIGURES").is_none() {
        skip_even_in_ci("FIGURES is not set".into());
    }
    Cluster::real()
}

fn real(cluster: &Cluster) -> &Real {
    let Kind::Real(real) = &cluster.kind else { unreachable!() };
    real
}
