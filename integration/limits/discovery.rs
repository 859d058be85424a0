//! Too much to watch or to probe.

use std::io::{self, Read, Write};
use std::net::TcpListener;
use std::thread;

use super::siege::Siege;
use crate::support::*;

tests![
    watches_stay_under_the_connections_that_an_agent_allows,
    the_spellings_of_one_service_are_bounded,
    an_oversized_reply_breaks_only_its_watch,
    probes_are_bounded_in_rate,
];

fn watches_stay_under_the_connections_that_an_agent_allows() {
    const LIMIT: usize = 128;
    const ALLOWED_BY_CONSUL: usize = 200;
    let agent = Agent::double();
    let relay = Relay::to(agent.http);
    let keys = format!("watch = 'http://{}'", relay.addr);
    let siege = Siege::start_with(|setup| setup.consul(agent.dns, &keys).start());
    siege.tenfold(|round| {
        for index in 0..LIMIT {
            let reply = siege.ask(&format!("s{round}-{index}.service.consul"), A);
            assert_eq!(reply.rcode(), NXDomain);
            assert!(relay.open_connections() < ALLOWED_BY_CONSUL);
        }
    });
    siege.wait_for_metric("watches state=live", LIMIT);
    assert_eq!(siege.metric("watches") as usize, LIMIT);
    siege.wait_for_metric("shed_total limit=watch", 1);
}

fn the_spellings_of_one_service_are_bounded() {
    const LIMIT: usize = 64;
    let agent = Agent::double();
    let keys = format!("watch = 'http://{}'", agent.http);
    let siege = Siege::start_with(|setup| setup.consul(agent.dns, &keys).start());
    siege.tenfold(|round| {
        siege.flood((0..LIMIT).map(|tag| format!("t{round}-{tag}.web.service.consul")));
    });
    siege.wait_for_metric("shed_total limit=watch", 9 * LIMIT);
    assert_eq!(siege.metric("watches"), 1.0);
}

fn an_oversized_reply_breaks_only_its_watch() {
    const BODY_LEN: u64 = 10 * (8 << 20);
    let (dns, api) = (Upstream::with_ttl(0), TcpListener::bind(free_addr()).unwrap());
    let keys = format!("watch = 'http://{}'", api.local_addr().unwrap());
    thread::spawn(move || {
        let (mut stream, _) = api.accept()?;
        stream.read_exact(&mut [0; 4])?;
        // Valid JSON, so that only its size is wrong.
        stream.write_all(b"HTTP/1.1 200 OK\r\nX-Consul-Index: 1\r\n\r\n[]")?;
        io::copy(&mut io::repeat(b' ').take(BODY_LEN), &mut stream)
    });
    let siege = Siege::start_with(|setup| setup.consul(&dns, &keys).start());
    siege.ask("web.service.consul", A);

    siege.wait_for_log("length limit exceeded");
    siege.wait_for_metric("watch_events_total event=error", 1);
    assert_eq!(siege.ask("web.service.consul", A).data(), [ADDRESS]);
    siege.assert_unharmed();
}

fn probes_are_bounded_in_rate() {
    const PER_SECOND: usize = 500;
    let _namespace = Namespace::enter();
    let registry = Upstream::scripted(|asked| {
        let name = asked.name();
        let service = name.split('.').next()?.parse::<u8>().ok()?;
        let member = |index| format!("{name} 3600 A 127.{service}.{}.{}", index / 250, index % 250);
        Some(asked.answer((0..PER_SECOND).map(|index| record(&member(index)))))
    });
    // This registry ignores the sentinel, and would be down before the first client asks.
    let keys = "probe = 'always'\nprobe-ports = [9]\nwipe-guard = false";
    let tcp = registry.over(Transport::Tcp);
    let siege = Siege::start_with(|setup| setup.consul(tcp, keys).start());
    siege.tenfold(|round| {
        let reply = siege.ask(&format!("{}.service.consul", round + 1), A);
        assert_eq!(reply.answers.len(), PER_SECOND);
    });
    siege.wait_for_metric("shed_total limit=probe", 9 * PER_SECOND);
    siege.wait_for_metric("probes_total", 2 * PER_SECOND);
    let (probes, seconds) = (siege.metric("probes_total"), siege.metric("uptime_seconds"));
    assert!(probes <= PER_SECOND as f64 * seconds.ceil(), "{probes} in {seconds} s");
    siege.assert_unharmed();
}
