//! `holdfast flush`.

use std::net::{Ipv4Addr, UdpSocket};

use hickory_proto::op::Message;

use super::*;

tests![each_form_removes_what_it_names_and_no_more, a_refresh_in_flight_brings_nothing_back];

fn each_form_removes_what_it_names_and_no_more() {
    let upstream = Upstream::scripted(|asked| {
        let ttl = if asked.name().starts_with("old") { 0 } else { 3600 };
        let data = if asked.query.queries[0].query_type == A { "A 192.0.2.1" } else { "TXT x" };
        // A discovery zone fetches AAAA by itself, which would add entries to those counted below.
        let is_wanted = asked.query.queries[0].query_type != AAAA;
        is_wanted.then(|| asked.answer([record(&format!("{} {ttl} {data}", asked.name()))]))
    });
    let holdfast = Setup::forwarding_to(&upstream).consul(&upstream, "").start();
    let all = ["a.consul. A", "a.consul. TXT", "b.a.consul. A", "old.consul. A", "www.test. A"];
    for (form, removed) in [
        ("a.consul TXT", &all[1..2]),
        ("A.Consul.", &all[..2]),
        ("--zone a.consul", &all[..3]),
        ("--zone consul", &all[..4]),
        ("--zone .", &all[4..]),
        ("--stale", &all[3..4]),
        ("--all", &all),
        ("unknown.test", &[]),
    ] {
        for (name, kind) in all.map(|entry| entry.split_once(' ').unwrap()) {
            holdfast.ask(name, kind.parse().unwrap());
        }
        assert_eq!(json(&holdfast, &format!("flush {form}"))["removed"], removed.len(), "{form}");
        let kept = all.into_iter().filter(|entry| !removed.contains(entry));
        assert_eq!(held(&holdfast), Vec::from_iter(kept), "{form}");
        holdfast.wait_for_log(&format!("flushed what=\"{form}\" removed={}", removed.len()));
    }
    assert_contains(&holdfast.run("flush consul").success(), ["Removed 0 entries", "--zone NAME"]);
    assert_eq!(holdfast.run("flush --all").success(), "Removed 5 entries.\n");
}

fn a_refresh_in_flight_brings_nothing_back() {
    for (form, left) in [(WEB, 0), ("--zone consul", 0), ("--all", 0), ("other.consul", 1)] {
        let registry = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
        registry.set_read_timeout(Some(PATIENCE)).unwrap();
        // Without the guard's sentinel, the first query that the registry gets is the client's.
        let holdfast =
            Setup::new().consul(registry.local_addr().unwrap(), "wipe-guard = false").start();
        holdfast.over(Transport::Udp).connect().send(&query(WEB, A));
        let mut wire = [0; 512];
        let (len, resolver) = registry.recv_from(&mut wire).unwrap();

        holdfast.run(&format!("flush {form}")).success();
        let query = Message::from_vec(&wire[..len]).unwrap();
        let reply = answer(&query, [record(&format!("{WEB} 3600 A {ADDRESS}"))]);
        registry.send_to(&reply.to_vec().unwrap(), resolver).unwrap();
        holdfast.wait_for_metric("upstream_latency_seconds_count", 1);
        wait_until("the refresh has ended", || holdfast.metric("refreshes_in_flight") == 0.0);
        assert_eq!(held(&holdfast).len(), left, "{form}");
    }
}
