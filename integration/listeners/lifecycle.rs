//! Starting, failing to start, and ending.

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
    a_listener_that_dies_ends_the_process,
];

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

/// The socket is passed as systemd would pass it, so that the test has a handle to break it with.
fn a_listener_that_dies_ends_the_process() {
    let udp = UdpSocket::bind(free_addr()).unwrap();
    let tcp = TcpListener::bind(free_addr()).unwrap();
    for (protocol, socket) in [("udp", Socket::from(udp)), ("tcp", Socket::from(tcp))] {
        let setup = Setup::new();
        setup.write();
        let mut command = tool("sh");
        command.args(["-c", r#"LISTEN_PID=$$ LISTEN_FDS=1 exec "$@" 3<&0"#, "sh", BINARY]);
        command.arg("--config").arg(setup.config_file());
        let passed = OwnedFd::from(socket.try_clone().unwrap());
        let process = Process::spawn_with(&mut command, |command| command.stdin(passed));
        let mut holdfast = Holdfast::adopt(&setup, process);

        // On a UDP socket this reports ENOTCONN, and takes effect all the same.
        socket.shutdown(Shutdown::Read).ok();
        assert_eq!(holdfast.wait().code(), Some(1));
        holdfast.wait_for_log(&format!("the {protocol} listener on"));
    }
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
