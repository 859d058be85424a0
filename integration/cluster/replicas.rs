//! Consul repeats old answers without saying so, because its servers have lost one another.

use std::net::TcpListener;

use super::clients::{Replies, start_with_cached, wait_until_given};
use super::consul::{Cluster, MEMBER, MEMBER_PORT, SERVICES, WEB};
use super::node::Node;
use crate::support::*;

tests![old_answers_from_a_divided_cluster_are_not_given_as_fresh];

fn old_answers_from_a_divided_cluster_are_not_given_as_fresh() {
    let mut cluster = Cluster::start();
    a_server_is_cut_off_while_a_service_is_removed(&cluster);
    quorum_is_lost_and_a_member_dies(&mut cluster);
}

fn a_server_is_cut_off_while_a_service_is_removed(cluster: &Cluster) {
    let cut_off = cluster.follower();
    let start = |upstreams: &[&Node], keys: &str| {
        let upstreams = Vec::from_iter(upstreams.iter().map(|node| node.dns().to_string()));
        start_with_cached(&cluster.setup(&format!("upstreams = {upstreams:?}\n{keys}")), &SERVICES)
    };
    let pair = [cut_off, &cluster.agent];
    let all = start(&Vec::from_iter(cluster.servers.iter().chain([&cluster.agent])), "");
    let (tied, watching) = (start(&pair, ""), start(&pair, &cluster.watch_keys()));

    cluster.cut_off(cut_off);
    // The agent may have been using that server, and its watches then have to reconnect.
    cluster.register(SERVICES[1], "127.0.1.2");
    wait_until_given(&watching, SERVICES[1], "127.0.1.1 127.0.1.2 fresh");
    watching.wait_for_metric("watches state=live", SERVICES.len());
    cluster.deregister(WEB);
    assert_eq!(cut_off.ask(WEB, A).data(), [MEMBER]);

    for (title, holdfast, wanted) in [
        ("Cut off, one of four upstreams", &all, "NXDOMAIN fresh"),
        ("Cut off, one of two", &tied, "127.0.1.1 stale: the replicas disagree"),
        ("Cut off, one of two, with a watch", &watching, "NXDOMAIN fresh"),
    ] {
        let until_noticed = || wait_until_given(holdfast, WEB, wanted);
        let before = Replies::during(holdfast, &[WEB], until_noticed);
        println!("{title}, until it is noticed: {before}");
        Replies::sample(holdfast, &[WEB], 150).expect(title, wanted);
    }
    // With a watch, an answer that agrees with it is enough, so the server may not have been asked.
    for holdfast in [&all, &tied] {
        let status = holdfast.run("status").success();
        assert!(status.contains(&format!("disagreement    {}", cut_off.dns())), "{status}");
    }

    cluster.reconnect();
    cut_off.wait_until_it_says(WEB, NXDomain);
    wait_until_given(&tied, WEB, "NXDOMAIN fresh");
    cluster.register(WEB, MEMBER);
    cluster.wait_until_healthy();
}

fn quorum_is_lost_and_a_member_dies(cluster: &mut Cluster) {
    const DOOMED: &str = "127.0.1.2";
    // Connections are never accepted, and the backlog has room for all the probes.
    let [_survivor, doomed] =
        [MEMBER, DOOMED].map(|address| TcpListener::bind((address, MEMBER_PORT)).unwrap());
    cluster.register(WEB, DOOMED);
    cluster.wait_until_healthy();
    let keys = format!("{}probe = 'stale'", cluster.watch_keys());
    let holdfast = start_with_cached(&cluster.setup(&keys), &[WEB]);
    holdfast.wait_for_metric("watches state=live", 1);

    let wanted = "127.0.1.1 stale: the registry has no leader";
    let lose_quorum = || {
        cluster.servers[1..].iter_mut().for_each(Node::kill);
        drop(doomed);
        wait_until_given(&holdfast, WEB, wanted);
    };
    Replies::during(&holdfast, &[WEB], lose_quorum).expect("As quorum is lost", MEMBER);
    assert_eq!(cluster.agent.ask(WEB, A).data(), [MEMBER, DOOMED]);
    Replies::sample(&holdfast, &[WEB], 125).expect("No quorum", wanted);

    cluster.servers[1..].iter_mut().for_each(Node::start);
    wait_until_given(&holdfast, WEB, "127.0.1.1 127.0.1.2 fresh");
}
