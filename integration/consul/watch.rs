//! Watching the registry. Its TTLs are 0, so a hit is an answer that a watch has leased.

use std::fs;

use hickory_proto::rr::RecordType;

use crate::support::consul::Member;
use crate::support::*;

agent_tests![
    a_watch_that_falls_silent_loses_its_lease,
    changes_to_members_reach_clients,
    a_service_appears_after_nxdomain,
    a_tagged_ipv6_address_agrees_with_aaaa,
    hits_cost_the_agent_nothing,
    https_uses_the_tls_keys_of_the_zone,
    the_token_is_sent_and_never_shown,
];

const WEB: &str = "web.service.consul";

fn a_watch_that_falls_silent_loses_its_lease(agent: &Agent) {
    agent.register("web", members("web", 2));
    let relay = Relay::to(agent.http);
    let holdfast = watching(agent, &format!("http://{}", relay.addr), "").start();
    wait_for_hit(&holdfast, A, |_| true);

    relay.inflict_for_good(Fault::Stall);
    agent.deregister("web", "web-1");
    assert_eq!(holdfast.ask(WEB, A).answers.len(), 2);
    holdfast.ask_until(WEB, A, |reply| reply.answers.len() == 1);
    assert_eq!(holdfast.metric("watches state=broken"), 1.0);
}

fn changes_to_members_reach_clients(agent: &Agent) {
    agent.register("web", members("web", 2));
    let holdfast = watching(agent, &format!("http://{}", agent.http), "").start();
    let wait_for_addresses = |hosts: &[u8]| {
        let addresses = Vec::from_iter(hosts.iter().map(|host| format!("192.0.2.{host}")));
        wait_for_hit(&holdfast, A, |reply| reply.data() == addresses);
        wait_for_hit(&holdfast, SRV, |reply| reply.additional_data() == addresses);
    };
    wait_for_addresses(&[1, 2]);
    agent.register("web", [member("web", 2)]);
    wait_for_addresses(&[1, 2, 3]);
    agent.deregister("web", "web-0");
    wait_for_addresses(&[2, 3]);
    agent.register("web", [Member { passing: false, ..member("web", 1) }]);
    wait_for_addresses(&[3]);
    agent.register("web", [Member { weight: 9, ..member("web", 2) }]);
    wait_for_hit(&holdfast, SRV, |reply| reply.data() == ["1 9 8080 web-2.node.dc1.consul."]);
}

fn a_service_appears_after_nxdomain(agent: &Agent) {
    let holdfast = watching(agent, &format!("http://{}", agent.http), "").start();
    wait_for_hit(&holdfast, A, |reply| reply.rcode() == NXDomain);
    agent.register("web", members("web", 1));
    wait_for_hit(&holdfast, A, |reply| reply.data() == ["192.0.2.1"]);
}

fn a_tagged_ipv6_address_agrees_with_aaaa(agent: &Agent) {
    let dual = Member { lan_ipv6: "2001:db8::1".parse().ok(), ..member("web", 0) };
    agent.register("web", [dual, member("web", 1)]);
    let holdfast = watching(agent, &format!("http://{}", agent.http), "").start();
    wait_for_hit(&holdfast, AAAA, |reply| reply.data() == ["2001:db8::1"]);
    wait_for_hit(&holdfast, A, |reply| reply.data() == ["192.0.2.1", "192.0.2.2"]);
    wait_for_hit(&holdfast, SRV, |reply| reply.additional_data() == ["192.0.2.2", "2001:db8::1"]);
}

fn hits_cost_the_agent_nothing(agent: &Agent) {
    agent.register("web", members("web", 2));
    let (dns, http) = (Relay::to(agent.dns), Relay::to(agent.http));
    let keys = format!("watch = 'http://{}'", http.addr);
    let holdfast = Setup::new().consul(Transport::Tcp.at(dns.addr), &keys).start();
    wait_for_hit(&holdfast, A, |_| true);

    let requests = || dns.sent().matches("web").count() + http.sent().matches("GET").count();
    let before = requests();
    for _ in 0..200 {
        let reply = holdfast.ask(WEB, A);
        assert_eq!((reply.answers.len(), reply.answers[0].ttl, reply.is_stale()), (2, 0, false));
    }
    // The watch's heartbeats go on.
    assert!(requests() - before < 10, "{} requests", requests() - before);
}

fn https_uses_the_tls_keys_of_the_zone(agent: &Agent) {
    agent.register("web", members("web", 1));
    let (url, ca) = (format!("https://{}#{SERVER_NAME}", agent.https), "tls-ca = 'ca.pem'");
    let anonymous = watching(agent, &url, ca).start();
    anonymous.ask(WEB, A);
    anonymous.wait_for_log("watch is broken");

    let holdfast = watching(agent, &url, &format!("{ca}\n{CLIENT_CERTIFICATE}")).start();
    wait_for_hit(&holdfast, A, |reply| reply.data() == ["192.0.2.1"]);
}

fn the_token_is_sent_and_never_shown(agent: &Agent) {
    const TOKEN: &str = "3f6c1b1e-made-up-for-this-test";
    agent.register("web", members("web", 1));
    let relay = Relay::to(agent.http);
    let setup = watching(agent, &format!("http://{}", relay.addr), "watch-token-file = 'token'");
    fs::write(setup.path("token"), format!("{TOKEN}\n")).unwrap();
    let holdfast = setup.with("log-level = 'trace'").start();
    wait_for_hit(&holdfast, A, |_| true);
    assert!(relay.sent().contains(&format!("x-consul-token: {TOKEN}\r\n")), "{}", relay.sent());

    relay.inflict_for_good(Fault::Close);
    holdfast.wait_for_log("watch is broken");
    let commands = ["check", "status", "status --json", "explain web.service.consul", "reload"];
    let shown = commands.map(|command| format!("{:?}", holdfast.run(command).success())).concat();
    let shown = shown + &holdfast.stop();
    assert!(!shown.contains(TOKEN), "{shown}");
}

fn watching(agent: &Agent, url: &str, keys: &str) -> Setup {
    Setup::new().consul(agent.dns, &format!("watch = '{url}'\n{keys}"))
}

#[track_caller]
fn wait_for_hit(holdfast: &Holdfast, kind: RecordType, wanted: impl Fn(&Reply) -> bool) {
    let hits = || holdfast.metric("queries_total outcome=hit");
    wait_until("the answer is leased", || {
        let before = hits();
        wanted(&holdfast.ask(WEB, kind)) && hits() > before
    });
}
