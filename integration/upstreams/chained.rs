//! One holdfast in front of another.

use crate::support::*;

tests![a_stale_answer_stays_marked_through_a_second_resolver, a_forwarding_loop_ends_and_is_logged];

fn a_stale_answer_stays_marked_through_a_second_resolver() {
    const WEB: &str = "web.service.consul";
    let registry = Upstream::with_ttl(0);
    let near = Setup::new().consul(&registry, "").start();
    let patient = "serve-stale-client-timeout = '3s'";
    let distant = Transport::ALL.map(|by| Setup::new().consul(near.over(by), patient).start());
    near.ask(WEB, A);

    for outage in [true, false] {
        registry.set_silent(outage);
        for holdfast in &distant {
            let reply = holdfast.ask_until(WEB, A, |reply| reply.is_stale() == outage);
            assert_eq!(reply.data(), [ADDRESS]);
        }
    }
    for holdfast in &distant {
        holdfast.wait_for_metric("stale_answers_total reason=upstream", 1);
    }
}

fn a_forwarding_loop_ends_and_is_logged() {
    let one = Setup::new();
    let other = Setup::forwarding_to(one.listeners.dns).start();
    let one = one.zone(".", other.over(Transport::Udp), "").start();

    assert_eq!(one.ask("web.test", A).rcode(), ServFail);
    one.wait_for_log("forwarding loop");
    for holdfast in [one, other] {
        wait_until("the loop is empty", || holdfast.metric("refreshes_in_flight") == 0.0);
        assert!(holdfast.metric("refreshes_total") < 10.0);
    }
}
