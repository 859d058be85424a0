//! `holdfast import`: its result is run, beside the program whose file it came from.

use std::fs;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::Command;

use hickory_proto::rr::RecordType::{self, MX, PTR, TXT};

use crate::support::*;

tests![
    an_imported_dnsmasq_file_gives_dnsmasqs_answers,
    an_imported_unbound_file_gives_unbounds_answers,
    an_external_name_into_a_stub_domain_resolves,
    the_daemon_starts_after_its_interface_is_made_again,
    the_daemon_starts_before_its_interface_is_made,
];

const LOCALHOST: &str = "127.0.0.1:53";

fn an_imported_dnsmasq_file_gives_dnsmasqs_answers() {
    let host = Namespace::enter();
    host.replace("/etc/hosts", "10.0.0.7 nas.lan\n10.0.0.8 tv\nfd00::6 six.example\n");
    let _upstreams = [upstream("127.0.0.2:53"), upstream("127.0.0.3:53")];
    let file = "listen-address=127.0.0.1
        bind-interfaces
        no-resolv
        bogus-priv
        domain-needed
        expand-hosts
        domain=lan
        server=127.0.0.2
        server=/corp.example/127.0.0.3
        local=/lan/
        address=/ads.example/#
        address=/gone.example/
        host-record=printer.lan,10.0.0.9
        cname=scanner.lan,printer.lan
        srv-host=_ipp._tcp.lan,printer.lan,631
        txt-record=printer.lan,\"second floor\"";
    let questions = [
        ("www.example", A),
        ("db.corp.example", A),
        ("nas.lan", A),
        ("nas.lan", AAAA),
        ("missing.lan", A),
        ("six.example", A),
        ("six.example", AAAA),
        ("missing", A),
        ("missing", MX),
        ("tv", AAAA),
        ("tv.lan", A),
        ("8.0.0.10.in-addr.arpa", PTR),
        ("ads.example", A),
        ("x.y.ads.example", AAAA),
        ("x.gone.example", MX),
        ("scanner.lan", A),
        ("printer.lan", TXT),
        ("_ipp._tcp.lan", SRV),
        ("7.0.0.10.in-addr.arpa", PTR),
        ("9.0.0.10.in-addr.arpa", PTR),
        ("1.0.0.10.in-addr.arpa", PTR),
    ];
    let file = saved(&host, file);
    let original = answers(tool("dnsmasq").args(["-d", "-C"]).arg(&file), &questions);
    assert_eq!(answers(&mut imported(&host, "dnsmasq", file), &questions), original);
}

fn an_imported_unbound_file_gives_unbounds_answers() {
    let host = Namespace::enter();
    let _upstreams = [upstream("127.0.0.2:53"), upstream("127.0.0.3:53")];
    let file = "server:
        username: '' chroot: '' pidfile: '' use-syslog: no
        module-config: iterator
        do-not-query-localhost: no
        local-zone: lan. static
        local-data: 'nas.lan. A 10.0.0.7'
        local-data-ptr: '10.0.0.7 nas.lan'
        local-zone: ads.example. redirect
        local-data: 'ads.example. A 0.0.0.0'
        local-data: 'git.corp.example. 5 IN A 10.0.0.8'
        forward-zone: name: . forward-addr: 127.0.0.2
        forward-zone: name: corp.example forward-addr: 127.0.0.3";
    let questions = [
        ("www.example", A),
        ("db.corp.example", A),
        ("git.corp.example", A),
        ("git.corp.example", AAAA),
        ("x.git.corp.example", A),
        ("lan", A),
        ("nas.lan", A),
        ("missing.lan", A),
        ("x.y.ads.example", A),
        ("x.ads.example", MX),
        ("a.onion", A),
        ("7.0.0.10.in-addr.arpa", PTR),
        ("1.0.0.10.in-addr.arpa", PTR),
    ];
    let file = saved(&host, file);
    let original = answers(tool("unbound").args(["-d", "-c"]).arg(&file), &questions);
    assert_eq!(answers(&mut imported(&host, "unbound", file), &questions), original);
}

/// holdfast follows an alias in the zone of its target, so it must know the stub domain too.
fn an_external_name_into_a_stub_domain_resolves() {
    let host = Namespace::enter();
    for address in ["169.254.20.10", "10.96.0.10", "10.150.0.1"] {
        host.ip(&format!("address add {address}/32 dev lo"));
    }
    let _others = [upstream(LOCALHOST), upstream("10.150.0.1:53")];
    let _cluster_dns = Upstream::scripted_on(listeners("10.96.0.10:53"), |asked| {
        let alias = format!("{} 30 CNAME db.corp.example.", asked.name());
        Some(asked.answer([record(&alias), record("db.corp.example. 30 A 10.150.0.1")]))
    });
    let corefile = saved(&host, include_str!("../testdata/import/kubernetes/Corefile"));
    let mut holdfast = Process::spawn(&mut imported(&host, "coredns", corefile));
    let node = ready(&mut holdfast, "169.254.20.10:53");
    assert_eq!(
        node.ask("db.default.svc.cluster.local", A).data(),
        ["10.150.0.1", "db.corp.example."]
    );
    assert_eq!(node.ask("www.example", A).data(), ["127.0.0.1"]);
}

fn the_daemon_starts_after_its_interface_is_made_again() {
    let host = Namespace::enter();
    let _upstream = upstream("127.0.0.2:53");
    let make = |link_local: &str| {
        host.ip("link add docker0 type veth peer name container");
        host.ip("address add 172.17.0.1/16 dev docker0");
        host.ip(&format!("address add {link_local}/64 dev docker0 nodad"));
        host.ip("link set docker0 up");
    };
    make("fe80::1");
    let mut command =
        imported(&host, "dnsmasq", saved(&host, "interface=docker0\nserver=127.0.0.2"));
    host.ip("link delete docker0");
    make("fe80::2");
    let mut holdfast = Process::spawn(&mut command);
    assert_eq!(ready(&mut holdfast, "172.17.0.1:53").ask("www.example", A).data(), ["127.0.0.2"]);
}

fn the_daemon_starts_before_its_interface_is_made() {
    let host = Namespace::enter();
    let _upstream = upstream("127.0.0.2:53");
    let make = || {
        host.ip("link add docker0 type veth peer name container");
        host.ip("address add 172.17.0.1/16 dev docker0");
        host.ip("address add fd00::1/64 dev docker0 nodad");
        host.ip("link set docker0 up");
    };
    make();
    let file = "interface=docker0\nbind-dynamic\nserver=127.0.0.2";
    let mut command = imported(&host, "dnsmasq", saved(&host, file));
    host.ip("link delete docker0");
    let mut holdfast = Process::spawn(&mut command);
    assert_eq!(ready(&mut holdfast, LOCALHOST).ask("www.example", A).data(), ["127.0.0.2"]);
    make();
    for addr in ["172.17.0.1:53", "[fd00::1]:53"] {
        assert_eq!(ready(&mut holdfast, addr).ask("www.example", A).data(), ["127.0.0.2"]);
    }
}

/// Gives its own address for every name, so an answer shows where the question went.
fn upstream(addr: &str) -> Upstream {
    let on = listeners(addr);
    Upstream::scripted_on(on, move |asked| {
        let address = record(&format!("{} 60 A {}", asked.name(), on.dns.ip()));
        Some(asked.answer((asked.query.queries[0].query_type == A).then_some(address)))
    })
}

fn listeners(addr: &str) -> Listeners {
    Listeners { dns: addr.parse().unwrap(), ..Listeners::free() }
}

fn saved(host: &Namespace, text: &str) -> PathBuf {
    let file = host.folder().join("original");
    fs::write(&file, text).unwrap();
    file
}

/// Imports `file`, and gives the command that runs holdfast on the result.
fn imported(host: &Namespace, dialect: &str, file: PathBuf) -> Command {
    let config = run_to_end(Command::new(BINARY).args(["import", dialect]).arg(file)).success();
    let file = host.folder().join("holdfast.toml");
    fs::write(&file, format!("control-socket = 'control.sock'\n{config}")).unwrap();
    let mut command = Command::new(BINARY);
    command.arg("--config").arg(file);
    command
}

/// What the server that `command` starts on localhost says to each question.
fn answers(command: &mut Command, questions: &[(&str, RecordType)]) -> Vec<String> {
    let mut process = Process::spawn(command);
    let server = ready(&mut process, LOCALHOST);
    let answer = |&(name, kind)| {
        let reply = server.ask(name, kind);
        format!("{name} {kind}: {} {:?}", reply.rcode(), reply.data())
    };
    questions.iter().map(answer).collect()
}

fn ready(process: &mut Process, addr: &str) -> Endpoint {
    let server = Endpoint::from(addr.parse::<SocketAddr>().unwrap());
    process.wait_until_ready(|| server.tcp().is_ok());
    // The TCP port is open a moment before the UDP port, and a reply shows that both are.
    Transport::Tcp.at(server.addr).ask("localhost", A);
    server
}
