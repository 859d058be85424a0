//! Replacing the process without systemd, as a DaemonSet's surge update does.

use std::io::{Read, Write};
use std::net::{TcpListener, UdpSocket};
use std::os::unix::net::UnixStream;

use super::*;

tests![
    no_query_and_no_stale_answer_is_lost,
    a_client_that_was_waiting_gets_upstreams_answer,
    the_replaced_daemon_leaves_the_state_file_and_the_control_socket_alone,
    an_address_that_is_no_longer_configured_is_freed,
    a_successor_that_cannot_start_changes_nothing,
    a_stop_does_not_wait_for_a_successor_that_hangs,
    a_daemon_in_another_network_namespace_is_not_replaced,
    with_no_daemon_running_it_starts_as_usual,
];

const STATE_FILE: &str = "state-file = 'state'";

fn take_over(setup: &Setup) -> Holdfast {
    let process = Process::spawn(setup.command().arg("--take-over"));
    process.wait_for_log("listening on");
    Holdfast::adopt(setup, process)
}

fn no_query_and_no_stale_answer_is_lost() {
    let host = Namespace::enter();
    host.ip("address add 192.0.2.53 dev lo");
    let listen = "192.0.2.53:53".parse().unwrap();
    let registry = Upstream::with_ttl(0);
    let mut setup = Setup::new().consul(&registry, "");
    setup = setup.with("listen = ['192.0.2.53:53']\nallow = ['192.0.2.0/24', '127.0.0.1']");
    setup.listeners.dns = listen;
    let mut running = setup.start();
    assert_eq!(running.ask(WEB, A).data(), [ADDRESS]);
    running.run("veto 192.0.2.99 --for 1h").success();
    registry.set_silent(true);

    let replace_often = || {
        for threads in [2, 4, 1] {
            let successor = take_over(&setup.clone().with(&format!("threads = {threads}")));
            std::mem::replace(&mut running, successor).stop();
        }
    };
    thread::scope(|scope| {
        let replacing = scope.spawn(replace_often);
        while !replacing.is_finished() {
            // Each query has a new source port, so every one of the UDP sockets gets some.
            for transport in [Transport::Udp, Transport::Udp, Transport::Tcp, Transport::Tls] {
                assert_eq!(setup.listeners.over(transport).ask(WEB, A).data(), [ADDRESS]);
            }
            assert_eq!(http::get(setup.metrics, "/healthz").unwrap().0, 200);
        }
    });
    assert!(running.ask(WEB, A).is_stale());
    assert_contains(&running.run("veto --list").success(), ["192.0.2.99 is vetoed for 59m"]);
}

fn a_client_that_was_waiting_gets_upstreams_answer() {
    let upstream = UdpSocket::bind(free_addr()).unwrap();
    upstream.set_read_timeout(Some(PATIENCE)).unwrap();
    let first = Setup::forwarding_to(upstream.local_addr().unwrap()).start();
    let mut client = first.over(Transport::Udp).connect();
    client.send(&query("web.test", A));
    let mut asked = [0; 512];
    let (len, from) = upstream.recv_from(&mut asked).unwrap();

    let _second = take_over(&first.setup);
    first.wait_for_log("has taken over");
    let reply = answer(&Reply::read(&asked[..len]), [record("web.test. 60 A 192.0.2.1")]);
    upstream.send_to(&reply.to_vec().unwrap(), from).unwrap();
    assert_eq!(client.receive().data(), [ADDRESS]);
}

fn the_replaced_daemon_leaves_the_state_file_and_the_control_socket_alone() {
    let (mut first, _registry) = outage(STATE_FILE);
    let setup = first.setup.clone();
    let second = take_over(&setup);
    second.wait_for_metric("snapshots_total result=ok", 1);
    let saved = fs::read(setup.path("state")).unwrap();

    first.signal(SIGHUP);
    assert_eq!(first.exit_status(), None, "a supervisor would start it again");
    assert!(!first.stop().contains("reloaded"));
    assert_eq!(fs::read(setup.path("state")).unwrap(), saved);
    assert_eq!(held(&second), ["web.service.consul. A"]);
    second.stop();
    assert!(!setup.path("control.sock").exists());
    assert!(setup.start().ask(WEB, A).is_stale());
}

fn an_address_that_is_no_longer_configured_is_freed() {
    let first = Setup::new().start();
    let (old, new) = (first.setup.listeners.dns, free_addr());
    let _second = take_over(&first.setup.clone().with(&format!("listen = ['{new}']")));
    assert_eq!(Transport::Udp.at(new).ask("localhost", A).data(), ["127.0.0.1"]);
    wait_until("it is free", || UdpSocket::bind(old).is_ok() && TcpListener::bind(old).is_ok());
}

fn a_successor_that_cannot_start_changes_nothing() {
    let (first, _registry) = outage(STATE_FILE);
    let rival = TcpListener::bind(free_addr()).unwrap();
    let taken = format!("metrics-listen = '{}'", rival.local_addr().unwrap());
    let setup = first.setup.clone();
    under_load(first.over(Transport::Udp).connect(), || {
        let error = run_to_end(setup.clone().with(&taken).command().arg("--take-over")).failure();
        assert_contains(&error, ["cannot listen on"]);
        assert_contains(&run_to_end(&mut setup.command()).failure(), ["cannot listen on"]);
    });
    first.wait_for_log("a take-over failed");
    assert_eq!(held(&first), ["web.service.consul. A"]);
    first.stop();
    assert!(setup.start().ask(WEB, A).is_stale(), "it saves again");
}

fn a_stop_does_not_wait_for_a_successor_that_hangs() {
    let (first, _registry) = outage("");
    let mut successor = UnixStream::connect(first.setup.path("control.sock")).unwrap();
    successor.write_all(b"\"take_over\"\n").unwrap();
    successor.read_exact(&mut [0]).unwrap();
    assert!(first.ask(WEB, A).is_stale());
    first.stop();
}

fn a_daemon_in_another_network_namespace_is_not_replaced() {
    let _host = Namespace::enter();
    let first = Setup::new().start();
    let error = run_to_end(first.setup.command_under("unshare --net").arg("--take-over")).failure();
    assert_contains(&error, ["another network namespace"]);
    first.run("status").success();
}

fn with_no_daemon_running_it_starts_as_usual() {
    let (first, _registry) = outage(STATE_FILE);
    let setup = first.setup.clone();
    first.stop();
    // Each is killed when it is dropped, so the second finds a control socket that nobody has.
    for _ in 0..2 {
        assert!(take_over(&setup).ask(WEB, A).is_stale());
    }
}
