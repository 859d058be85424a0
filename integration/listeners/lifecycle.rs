//! Starting, failing to start, and ending.

use std::fs;
use std::net::{Shutdown, TcpListener, UdpSocket};
use std::os::fd::OwnedFd;
use std::process::Command;

use socket2::Socket;

use crate::support::*;

tests![
    with_no_file_it_serves_consul_and_the_other_nameservers,
    with_no_nameserver_but_itself_it_refuses_other_names,
    a_port_in_use_is_explained,
    a_port_that_is_not_permitted_is_explained,
    a_signal_ends_it_cleanly_once_waiting_clients_are_answered,
    a_stop_waits_for_neither_upstream_nor_idle_clients,
    a_reload_that_hangs_does_not_block_a_stop,
    a_listener_that_dies_ends_the_process,
    a_query_on_a_shared_socket_wakes_one_worker,
    a_burst_on_a_shared_socket_is_answered_by_several_workers,
];

const WEB: &str = "web.service.consul";

fn with_no_file_it_serves_consul_and_the_other_nameservers() {
    let namespace = Namespace::enter();
    namespace.replace("/etc/resolv.conf", "nameserver 127.0.0.1\nnameserver 127.0.0.2\n");
    let agent = answering_at("127.0.0.1:8600", "0 A 192.0.2.1");
    let _nameserver = answering_at("127.0.0.2:53", "60 A 192.0.2.2");
    let _holdfast = start_with_no_file(&namespace);

    assert_eq!(ask_at("127.0.0.1:53", "example.test").data(), ["192.0.2.2"]);
    assert_eq!(ask_at("[::1]:53", "web.service.consul").data(), ["192.0.2.1"]);
    agent.set_silent(true);
    assert!(ask_at("127.0.0.1:53", "web.service.consul").is_stale());
}

fn with_no_nameserver_but_itself_it_refuses_other_names() {
    let namespace = Namespace::enter();
    namespace.empty("/run/systemd/resolve");
    let holdfast = start_with_no_file(&namespace);
    assert_eq!(ask_at("127.0.0.1:53", "example.test").rcode(), Refused);
    holdfast.wait_for_log("no nameserver other than this resolver");
}

fn a_port_in_use_is_explained() {
    let first = Setup::new().start();
    let udp_only = UdpSocket::bind(free_addr()).unwrap();
    for taken in [first.setup.listeners.dns, udp_only.local_addr().unwrap()] {
        let second = Setup::new().with(&format!("listen = ['{taken}']"));
        let error = run_to_end(&mut second.command()).failure();
        assert!(error.contains(&format!("cannot listen on {taken}")), "{error}");
        assert!(error.contains("DNSStubListener=no"), "{error}");
    }
}

fn a_port_that_is_not_permitted_is_explained() {
    let _namespace = Namespace::enter();
    let setup = Setup::new().with("listen = ['127.0.0.1:53']");
    let unprivileged = "setpriv --bounding-set=-net_bind_service --inh-caps=-net_bind_service";
    let error = run_to_end(&mut setup.command_under(unprivileged)).failure();
    assert!(error.contains("CAP_NET_BIND_SERVICE"), "{error}");
}

fn a_signal_ends_it_cleanly_once_waiting_clients_are_answered() {
    for signal in [SIGTERM, SIGINT] {
        let upstream = Upstream::with_ttl(0);
        let mut holdfast = Setup::new().consul(&upstream, "").start();
        holdfast.ask("web.service.consul", A);
        upstream.set_silent(true);
        let asked = upstream.asked().len();
        let mut client = holdfast.over(Transport::Udp).connect();
        client.send(&query("web.service.consul", A));
        wait_until("the query is taken", || upstream.asked().len() > asked);

        holdfast.signal(signal);
        assert_eq!(client.receive().data(), [ADDRESS]);
        assert!(holdfast.wait().success(), "{signal}");
        assert!(!holdfast.setup.path("control.sock").exists());
    }
}

fn a_stop_waits_for_neither_upstream_nor_idle_clients() {
    let upstream = Upstream::with_ttl(0);
    let setup = Setup::new().consul(&upstream, "serve-stale-client-timeout = '3s'");
    let holdfast = setup.start();
    holdfast.ask(WEB, A);
    upstream.set_silent(true);
    let _before_handshake = Transport::STREAMS.map(|each| holdfast.over(each).tcp().unwrap());
    let _after_handshake = Transport::ENCRYPTED.map(|each| holdfast.over(each).stream());
    let mut clients = Transport::ALL.map(|transport| holdfast.over(transport).connect());
    for client in &mut clients {
        client.send(&query(WEB, A));
        client.send(&query("new.service.consul", A));
    }
    holdfast.wait_for_metric("waiting_clients", 2 * clients.len());
    let mut latecomer = holdfast.over(Transport::Udp).connect();

    holdfast.signal(SIGTERM);
    assert_eq!(latecomer.ask("localhost", A).data(), ["127.0.0.1"]);
    // Without the stop, upstream's silence would end these waits, and the log would say so.
    for client in &mut clients {
        let mut replies = [client.receive(), client.receive()];
        replies.sort_by_key(Reply::name);
        assert_eq!((replies[0].rcode(), replies[1].is_stale()), (ServFail, true));
    }
    let log = holdfast.stop();
    assert!(!log.contains("upstream is down"), "{log}");
}

fn a_reload_that_hangs_does_not_block_a_stop() {
    let holdfast = Setup::new().start();
    let file = holdfast.setup.config_file();
    fs::remove_file(&file).unwrap();
    nix::unistd::mkfifo(&file, nix::sys::stat::Mode::S_IRWXU).unwrap();
    holdfast.signal(SIGHUP);
    // Opening a FIFO waits for its reader, which then waits for data.
    let _writer = fs::File::options().write(true).open(&file).unwrap();
    holdfast.stop();
}

fn a_query_on_a_shared_socket_wakes_one_worker() {
    const QUERIES: u64 = 200;
    let (holdfast, mut client) = four_workers_on_one_socket();
    for _ in 0..QUERIES {
        client.ask("localhost", A);
    }
    let woken_often = wakes(&holdfast).into_iter().filter(|&wakes| wakes > QUERIES / 10);
    assert!(woken_often.count() <= 1, "{:?}", wakes(&holdfast));
}

fn a_burst_on_a_shared_socket_is_answered_by_several_workers() {
    const BURST: usize = 100;
    let (holdfast, mut client) = four_workers_on_one_socket();
    let before = wakes(&holdfast);
    wait_until("every worker has taken part", || {
        (0..BURST).for_each(|_| client.send(&query("localhost", A)));
        (0..BURST).for_each(|_| assert_eq!(client.receive().data(), ["127.0.0.1"]));
        wakes(&holdfast).iter().zip(&before).all(|(now, before)| *now > before + 2)
    });
}

fn four_workers_on_one_socket() -> (Holdfast, Connection) {
    let setup = Setup::new().with("threads = 4");
    let socket = Socket::from(UdpSocket::bind(setup.listeners.dns).unwrap());
    (start_with_socket(&setup, &socket), setup.listeners.over(Transport::Udp).connect())
}

/// How often each worker thread has gone to sleep.
fn wakes(holdfast: &Holdfast) -> Vec<u64> {
    let threads = fs::read_dir(format!("/proc/{}/task", holdfast.id())).unwrap();
    let statuses =
        threads.map(|each| fs::read_to_string(each.unwrap().path().join("status")).unwrap());
    let counts = statuses.filter(|status| status.starts_with("Name:\tworker")).map(|status| {
        let count = status.lines().find_map(|line| line.strip_prefix("voluntary_ctxt_switches:"));
        count.unwrap().trim().parse().unwrap()
    });
    let counts = Vec::from_iter(counts);
    assert_eq!(counts.len(), 4);
    counts
}

/// The socket is passed as systemd would pass it, so that the test has a handle to break it with.
fn a_listener_that_dies_ends_the_process() {
    let udp = UdpSocket::bind(free_addr()).unwrap();
    let tcp = TcpListener::bind(free_addr()).unwrap();
    for (protocol, socket) in [("udp", Socket::from(udp)), ("tcp", Socket::from(tcp))] {
        let mut holdfast = start_with_socket(&Setup::new(), &socket);

        // On a UDP socket this reports ENOTCONN, and takes effect all the same.
        socket.shutdown(Shutdown::Read).ok();
        assert_eq!(holdfast.wait().code(), Some(1));
        holdfast.wait_for_log(&format!("the {protocol} listener on"));
    }
}

/// Passes `socket` as systemd does.
fn start_with_socket(setup: &Setup, socket: &Socket) -> Holdfast {
    let mut command = tool("sh");
    command.args(["-c", r#"LISTEN_PID=$$ LISTEN_FDS=1 exec "$@" 3<&0"#, "sh", BINARY]);
    command.args(setup.command().get_args());
    let passed = OwnedFd::from(socket.try_clone().unwrap());
    Holdfast::adopt(setup, Process::spawn_with(&mut command, |command| command.stdin(passed)))
}

fn start_with_no_file(namespace: &Namespace) -> Process {
    namespace.empty("/etc/holdfast");
    let mut command = Command::new(BINARY);
    let holdfast = Process::spawn(command.env("RUNTIME_DIRECTORY", namespace.folder()));
    holdfast.wait_for_log("listening on");
    holdfast
}

fn answering_at(addr: &str, rest_of_record: &'static str) -> Upstream {
    let listeners = Listeners { dns: addr.parse().unwrap(), ..Listeners::free() };
    Upstream::scripted_on(listeners, move |asked| {
        [asked.answer([record(&format!("{} {rest_of_record}", asked.name()))])]
    })
}

fn ask_at(addr: &str, name: &str) -> Reply {
    Transport::Udp.at(addr.parse().unwrap()).ask(name, A)
}
