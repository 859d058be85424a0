//! Which address a query comes from, and which it goes to.

use std::net::{IpAddr, SocketAddr};

use crate::support::*;

tests![
    clients_and_upstreams_may_speak_ipv6,
    a_wildcard_listener_replies_from_the_address_that_was_asked,
    a_client_outside_allow_is_refused_on_every_transport,
    max_udp_size_binds_only_clients_off_the_host,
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
