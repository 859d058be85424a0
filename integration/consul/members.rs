//! Member sets too large for Consul's datagrams.

use crate::support::*;

agent_tests![all_240_members_are_served_fresh_and_stale];

fn all_240_members_are_served_fresh_and_stale(agent: &Agent) {
    agent.register("payments", members("payments", 240));
    let mut addresses = Vec::from_iter(members("payments", 240).map(|member| member.address));
    addresses.sort();
    let holdfast = Setup::new().consul(agent.dns, "").start();
    let assert_whole = |stale: bool| {
        let [a, srv] = [A, SRV].map(|kind| {
            holdfast.ask_until("payments.service.consul", kind, |reply| reply.is_stale() == stale)
        });
        assert_eq!(a.data(), addresses);
        assert_eq!(srv.answers.len(), 240);
        assert_eq!(srv.additional_data(), addresses);
    };
    assert_whole(false);
    agent.freeze();
    assert_whole(true);
}
