//! Consul answers late, or not at all.

use std::net::{SocketAddr, UdpSocket};
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use super::clients::{Replies, start_with_cached, wait_until_given};
use super::consul::{Cluster, MEMBER, SERVICES, WEB};
use crate::support::*;

tests![nobody_waits_for_an_agent_that_is_slow_or_frozen];

/// Longer than the client timeout, and too short for the upstream to count as down.
const DELAY: Duration = Duration::from_millis(800);

fn nobody_waits_for_an_agent_that_is_slow_or_frozen() {
    let cluster = Cluster::start();
    the_agent_is_slow(&cluster);

    let setup = cluster.setup("");
    let setup =
        setup.clone().with(&format!("listen = ['{}', '127.0.0.1:53']", setup.listeners.dns));
    let holdfast = start_with_cached(&setup, &SERVICES);
    // Clients have asked for A alone, and the resolver for AAAA by itself.
    wait_until("AAAA is cached", || {
        holdfast.run("dump").success().matches(" AAAA ").count() == SERVICES.len()
    });
    cluster.agent.process().signal(SIGSTOP);
    let until_down =
        || wait_until("the agent is down", || holdfast.metric("upstream_up zone=consul") == 0.0);
    Replies::during(&holdfast, &SERVICES, until_down).expect("As the agent freezes", MEMBER);
    Replies::sample(&holdfast, &SERVICES, 100).expect("Frozen", "127.0.1.1 stale");
    let unknown = Replies::sample(&holdfast, &["new.service.consul"], 100);
    unknown.expect("Frozen, a name that is not cached", "SERVFAIL: every upstream is down");
    c_libraries_find_a_service(&cluster);
    an_upstream_is_added(&cluster, &holdfast);
}

fn the_agent_is_slow(cluster: &Cluster) {
    let relay = DelayingRelay::to(cluster.agent.dns());
    let holdfast = start_with_cached(&Setup::new().consul(relay.addr, ""), &SERVICES);
    relay.delays.store(true, Relaxed);
    let until_noticed = || holdfast.wait_for_metric("stale_answers_total reason=slow", 1);
    Replies::during(&holdfast, &SERVICES, until_noticed).expect("As the agent slows", MEMBER);
    SERVICES.iter().for_each(|name| wait_until_given(&holdfast, name, "stale"));
    let timeouts = holdfast.metric("stale_answers_total reason=timeout");
    Replies::sample(&holdfast, &SERVICES, 250).expect("Slow", "127.0.1.1 stale");
    assert_eq!(holdfast.metric("stale_answers_total reason=timeout"), timeouts);
    relay.delays.store(false, Relaxed);
    wait_until_given(&holdfast, WEB, "fresh");
}

/// Both ask for A and AAAA together, and musl fails unless both are answered.
fn c_libraries_find_a_service(cluster: &Cluster) {
    let program = cluster.namespace.folder().join("lookup");
    let source = concat!(env!("CARGO_MANIFEST_DIR"), "/integration/clients/lookup.c");
    run_to_end(tool("musl-gcc").args(["-static", source, "-o"]).arg(&program)).success();
    let mut glibc = tool("getent");
    glibc.args(["--service=dns", "ahosts"]);
    for (library, mut lookup) in [("glibc", glibc), ("musl", Command::new(program))] {
        let began = Instant::now();
        let found = run_to_end(lookup.arg(WEB)).success();
        println!("Frozen, with only A asked before: {library} took {:.1?}", began.elapsed());
        assert!(found.starts_with(MEMBER), "{found}");
    }
}

fn an_upstream_is_added(cluster: &Cluster, holdfast: &Holdfast) {
    let add = |upstream: SocketAddr| {
        let upstreams = format!("upstreams = ['{}', '{upstream}']", cluster.agent.dns());
        holdfast.setup.clone().consul(upstream, &upstreams).write();
        holdfast.run("reload").success();
    };
    Replies::during(holdfast, &SERVICES, || add(free_addr())).expect("As one is added", MEMBER);
    Replies::sample(holdfast, &SERVICES, 100).expect("A dead upstream added", "127.0.1.1 stale");
    let add_server = || {
        add(cluster.servers[0].dns());
        SERVICES.iter().for_each(|name| wait_until_given(holdfast, name, "fresh"));
    };
    Replies::during(holdfast, &SERVICES, add_server).expect("As a server is added", MEMBER);
    Replies::sample(holdfast, &SERVICES, 100).expect("A server added", "127.0.1.1 fresh");
}

/// Passes UDP queries on to a server, after [`DELAY`] while `delays` is set. Consul has no setting
/// that makes it slow.
struct DelayingRelay {
    addr: SocketAddr,
    delays: Arc<AtomicBool>,
}

impl DelayingRelay {
    /// It ends once it has had no query for [`PATIENCE`].
    fn to(server: SocketAddr) -> Self {
        let relay = Self { addr: free_addr(), delays: Arc::default() };
        let (socket, delays) = (UdpSocket::bind(relay.addr).unwrap(), relay.delays.clone());
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        thread::spawn(move || {
            let mut query = [0; 512];
            while let Ok((len, client)) = socket.recv_from(&mut query) {
                let (socket, delays) = (socket.try_clone().unwrap(), delays.load(Relaxed));
                thread::spawn(move || {
                    thread::sleep(if delays { DELAY } else { Duration::ZERO });
                    let mut connection = Transport::Udp.at(server).connect();
                    connection.send_bytes(&query[..len])?;
                    socket.send_to(&connection.receive_bytes()?, client)
                });
            }
        });
        relay
    }
}
