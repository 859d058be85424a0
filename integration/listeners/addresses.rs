//! Which address a query comes from, and which it goes to.

use std::net::{IpAddr, SocketAddr};

use crate::support::*;

tests![
    clients_and_upstreams_may_speak_ipv6,
    a_wildcard_listener_replies_from_the_address_that_was_asked,
    a_client_outside_allow_is_refused_on_every_transport,
    a_client_outside_allow_is_logged_once_however_often_it_asks,
    clients_that_answer_no_arp_cost_the_others_no_reply,
    max_udp_size_binds_only_clients_off_the_host,
    it_is_unhealthy_while_the_host_lacks_a_listen_address,
];

fn clients_and_upstreams_may_speak_ipv6() {
    let _namespace = Namespace::enter();
    let listeners = Listeners { dns: addr("[::1]:5353"), ..Listeners::free() };
    let upstream = Upstream::scripted_on(listeners, |asked| {
        [asked.answer([record(&format!("{} 60 AAAA 2001:db8::1", asked.name()))])]
    });
    for transport in [Transport::Udp, Transport::Tcp] {
        let setup = Setup::forwarding_to(upstream.over(transport)).with("listen = ['[::1]:53']");
        let _holdfast = setup.start();
        assert_eq!(transport.at(addr("[::1]:53")).ask("web.test", AAAA).data(), ["2001:db8::1"]);
    }
}

fn a_wildcard_listener_replies_from_the_address_that_was_asked() {
    let _namespace = host_with(&["192.0.2.53", "2001:db8::53"]);
    let upstream = Upstream::with_ttl(60);
    let holdfast =
        Setup::forwarding_to(&upstream).with("listen = ['0.0.0.0:53', '[::]:53']").start();
    for (client, server, name) in [
        ("127.0.0.1", "127.0.0.53:53", "a.test"),
        ("127.0.0.1", "192.0.2.53:53", "b.test"),
        ("::1", "[2001:db8::53]:53", "c.test"),
    ] {
        let mut connection = Connection::udp(ip(client), addr(server));
        for _miss_then_hit in 0..2 {
            assert_eq!(connection.ask(name, A).data(), [ADDRESS]);
        }
    }
    assert_eq!(holdfast.metric("queries_total outcome=hit"), 3.0);
}

fn a_client_outside_allow_is_refused_on_every_transport() {
    let _namespace = host_with(&["192.0.2.7", "198.51.100.7"]);
    let upstream = Upstream::with_ttl(60);
    let keys = "listen = ['0.0.0.0:53']
                listen-tls = ['0.0.0.0:853']
                listen-https = ['0.0.0.0:443']
                allow = ['192.0.2.0/24']";
    let _holdfast = Setup::forwarding_to(&upstream).with(keys).start();
    for (transport, port) in Transport::ALL.into_iter().zip([53, 53, 853, 443]) {
        // What is sent to an address of this host comes from that address too.
        let ask_from = |client| transport.at((ip(client), port).into()).ask("web.test", A);
        assert_eq!(ask_from("192.0.2.7").data(), [ADDRESS]);
        let refusal = ask_from("198.51.100.7");
        assert_eq!((refusal.rcode(), refusal.answers.len()), (Refused, 0), "{transport:?}");
    }
}

fn a_client_outside_allow_is_logged_once_however_often_it_asks() {
    for transport in Transport::ALL {
        let holdfast = Setup::new().with("allow = ['192.0.2.0/24']").start();
        let mut client = holdfast.over(transport).connect();
        for _ in 0..30 {
            assert_eq!(client.ask("web.test", A).rcode(), Refused);
        }
        assert_eq!(holdfast.metric("log_lines_dropped_total"), 0.0);
        let log = holdfast.stop();
        assert_eq!(log.matches("outside `allow` client=127.0.0.1:").count(), 1, "{log}");
    }
}

fn clients_that_answer_no_arp_cost_the_others_no_reply() {
    const CLIENTS: u8 = 10;
    /// More replies than the kernel queues for one neighbour.
    const QUERIES: usize = 400;
    let host = Namespace::enter();
    let keys = "listen = ['0.0.0.0:53']\nallow = ['127.0.0.0/8', '192.0.2.0/24']\nthreads = 1";
    let holdfast = Setup::new().with(keys).start();
    let in_container = || {
        let container = Namespace::enter();
        let (mac, host_pid) = ("02:00:00:00:00:01", holdfast.id());
        container.ip(&format!("link add pod0 type veth peer host0 address {mac} netns {host_pid}"));
        container.ip("link set pod0 arp off up");
        container.ip(&format!("neigh add 192.0.2.1 lladdr {mac} dev pod0"));
        Vec::from_iter((2..2 + CLIENTS).map(|last| {
            container.ip(&format!("address add 192.0.2.{last}/24 dev pod0"));
            Connection::udp([192, 0, 2, last].into(), addr("192.0.2.1:53"))
        }))
    };
    let mut unreachable = std::thread::scope(|scope| scope.spawn(in_container).join().unwrap());
    host.ip("address add 192.0.2.1/24 dev host0");
    host.ip("link set host0 up");

    let mut local = Transport::Udp.at(addr("127.0.0.1:53")).connect();
    for _ in 0..QUERIES {
        unreachable.iter_mut().for_each(|client| client.send(&query("localhost", A)));
        assert_eq!(local.ask("localhost", A).data(), ["127.0.0.1"]);
    }
    holdfast.wait_for_metric("unresolved_queries_total", usize::from(CLIENTS) * QUERIES);
    assert_eq!(holdfast.metric("unsent_replies_total"), 0.0);
}

fn max_udp_size_binds_only_clients_off_the_host() {
    let _namespace = host_with(&["192.0.2.7"]);
    let agent = Agent::double();
    agent.register("payments", members("payments", 240));
    let keys = "listen = ['0.0.0.0:53']\nallow = ['0.0.0.0/0']\nmax-udp-size = 1400";
    let _holdfast = Setup::new().consul(agent.dns, "").with(keys).start();
    let reply_to = |client| {
        let mut connection = Connection::udp(ip(client), addr("127.0.0.1:53"));
        connection.send(&query("payments.service.consul", A));
        connection.receive_bytes().unwrap()
    };
    assert_eq!(Reply::read(&reply_to("127.0.0.1")).answers.len(), 240);
    let cut = reply_to("192.0.2.7");
    assert!(Reply::read(&cut).truncation);
    assert!((1300..=1400).contains(&cut.len()), "{} bytes", cut.len());
}

fn it_is_unhealthy_while_the_host_lacks_a_listen_address() {
    let host = Namespace::enter();
    for (key, address, nonlocal_bind) in [
        ("listen", "192.0.2.53", "0"),
        ("listen", "192.0.2.54", "1"),
        ("listen-tls", "2001:db8::53", "0"),
    ] {
        let length = if ip(address).is_ipv4() { "32" } else { "128 nodad" };
        let change = |verb| host.ip(&format!("address {verb} dev lo {address}/{length}"));
        change("add");
        std::fs::write("/proc/sys/net/ipv4/ip_nonlocal_bind", nonlocal_bind).unwrap();
        let listen = SocketAddr::from((ip(address), 53));
        let holdfast = Setup::new().with(&format!("{key} = ['{listen}']")).start();
        let health =
            || ["/healthz", "/readyz"].map(|path| http::get(holdfast.setup.metrics, path).unwrap());

        change("del");
        let reason = format!("the host no longer has the listen address {address}\n");
        wait_until("it is unhealthy", || {
            health() == [(503, reason.clone()), (503, reason.clone())]
        });

        change("add");
        wait_until("it is healthy again", || health().map(|(status, _)| status) == [200, 200]);
        let transport = if key == "listen" { Transport::Udp } else { Transport::Tls };
        let mut client = transport.at(listen).connect();
        client.send(&query("localhost", A));
        assert_eq!(client.receive().name(), "localhost");
    }
}

fn host_with(addresses: &[&str]) -> Namespace {
    let namespace = Namespace::enter();
    for address in addresses {
        let usable_at_once = if ip(address).is_ipv6() { " nodad" } else { "" };
        namespace.ip(&format!("address add {address} dev lo{usable_at_once}"));
    }
    namespace
}

fn ip(text: &str) -> IpAddr {
    text.parse().unwrap()
}

fn addr(text: &str) -> SocketAddr {
    text.parse().unwrap()
}
