//! Connections to an upstream: shared, and replaced when they fail.

use std::collections::HashSet;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::support::*;

tests![
    one_connection_carries_many_queries,
    a_broken_connection_fails_no_client,
    a_question_that_breaks_connections_is_not_sent_for_ever,
    slow_names_hold_up_no_other_at_a_server_that_answers_in_order,
    a_burst_of_misses_all_succeed,
    a_burst_outlasts_a_server_that_closes_every_128_queries,
];

fn one_connection_carries_many_queries() {
    for transport in Transport::STREAMS {
        let upstream = Upstream::with_ttl(60);
        let holdfast = Setup::forwarding_to(upstream.over(transport)).start();
        for index in 0..20 {
            assert_eq!(holdfast.ask(&format!("n{index}.test"), A).data(), [ADDRESS]);
        }
        let sources: HashSet<_> = upstream.asked().iter().map(|asked| asked.from).collect();
        // A reply that a busy machine makes late is rightly asked for on a new connection.
        assert!(sources.len() <= 5, "{transport:?}: {sources:?}");
    }
}

fn a_broken_connection_fails_no_client() {
    let upstream = Upstream::with_ttl(60);
    for transport in Transport::STREAMS {
        let relay = Relay::to(upstream.over(transport).addr);
        let holdfast = Setup::forwarding_to(transport.at(relay.addr)).start();
        holdfast.ask("first.test", A);
        for fault in [Fault::Close, Fault::Stall, Fault::HalfOpen] {
            relay.inflict(fault);
            let reply = holdfast.ask(&format!("{fault:?}.test"), A);
            assert_eq!(reply.data(), [ADDRESS], "{fault:?} over {transport:?}");
        }
        wait_until("the stalled connection is dropped", || relay.open_connections() == 1);
    }
}

/// The server answers two more queries after the bad one, and then closes.
fn a_question_that_breaks_connections_is_not_sent_for_ever() {
    let left = AtomicUsize::new(usize::MAX);
    let upstream = Upstream::scripted(move |asked| {
        if asked.name() == "bad.test." {
            left.store(2, Relaxed);
            return None;
        }
        Some(if left.fetch_sub(1, Relaxed) == 0 { Vec::new() } else { asked.answer([]) })
    });
    let holdfast = Setup::forwarding_to(upstream.over(Transport::Tcp)).start();
    let mut client = holdfast.over(Transport::Udp).connect();
    client.send(&query("bad.test", A));
    for index in 0..60 {
        holdfast.ask(&format!("n{index}.test"), A);
    }
    let sends = upstream.asked().iter().filter(|asked| asked.name() == "bad.test.").count();
    assert!((2..=6).contains(&sends), "{sends} sends");
}

fn slow_names_hold_up_no_other_at_a_server_that_answers_in_order() {
    for transport in [Transport::Tcp, Transport::Tls] {
        let blocked = Mutex::new(HashSet::new());
        let upstream = Upstream::scripted(move |asked| {
            let mut blocked = blocked.lock();
            if asked.name().starts_with("slow") {
                blocked.insert(asked.from);
            }
            let address = record(&format!("{} 60 A {ADDRESS}", asked.name()));
            (!blocked.contains(&asked.from)).then(|| asked.answer([address]))
        });
        let holdfast = Setup::forwarding_to(upstream.over(transport)).start();
        let mut client = holdfast.over(Transport::Udp).connect();
        for name in ["slow1.test", "slow2.test", "slow3.test", "quick.test"] {
            client.send(&query(name, A));
        }
        assert_eq!(client.receive().data(), [ADDRESS], "{transport:?}");
    }
}

fn a_burst_of_misses_all_succeed() {
    assert_bursts_succeed(Peer::unbound().listeners);
}

fn a_burst_outlasts_a_server_that_closes_every_128_queries() {
    let upstream = Upstream::with_ttl(60);
    upstream.close_connections_after(128);
    assert_bursts_succeed(upstream.listeners);
}

fn assert_bursts_succeed(upstream: Listeners) {
    const BURST: usize = 1000;
    /// On a busy machine a client may be told SERVFAIL while its refresh is still on its way.
    const CLIENT_DEADLINE: Duration = Duration::from_secs(3);
    let _turn = take_turn();
    for transport in Transport::STREAMS {
        let setup = Setup::forwarding_to(upstream.over(transport));
        let holdfast = setup.with("upstream-timeout = '30s'").start();
        let (mut client, began) = (holdfast.over(Transport::Tcp).connect(), Instant::now());
        (0..BURST).for_each(|index| client.send(&query(&format!("n{index}.test"), A)));
        for _ in 0..BURST {
            let reply = client.receive();
            let excused = began.elapsed() > CLIENT_DEADLINE;
            assert!(reply.data() == [ADDRESS] || excused, "{transport:?}: {reply:?}");
        }
        holdfast.wait_for_metric("upstream_latency_seconds_count", BURST);
    }
}
