//! Consul says NXDOMAIN: for a service that was removed, and for services that were not.

use hickory_proto::rr::RecordType;

use super::clients::{Replies, describe, start_with_cached, wait_until_given};
use super::consul::{Cluster, MEMBER, SERVICES, WEB};
use super::load::Load;
use crate::support::*;

tests![a_removal_is_believed_and_a_broken_cluster_is_not];

/// The sentinel and four other services.
const QUERIES_PER_CHECK: usize = 5;
/// SRV targets name their datacenter, even if the question did not.
const SRV_TARGET: &str = "127-0-1-1.node.dc1.consul";
const SENTINEL_DENIED: &str = "127.0.1.1 stale: denial doubted: the sentinel is denied too";

fn a_removal_is_believed_and_a_broken_cluster_is_not() {
    let mut cluster = Cluster::start();
    one_service_is_removed(&cluster, "A removal", "");
    one_service_is_removed(&cluster, "A removal, with a watch", &cluster.watch_keys());
    a_search_list_misses(&cluster);
    the_token_loses_its_policy(&cluster);
    the_agent_restarts_without_its_token(&mut cluster);
    a_datacenter_is_forgotten(&mut cluster);
    the_servers_are_wiped_and_refilled(&mut cluster);
}

fn one_service_is_removed(cluster: &Cluster, title: &str, keys: &str) {
    let holdfast = start_with_cached(&cluster.setup(keys), &SERVICES);
    let is_watched = !keys.is_empty();
    if is_watched {
        holdfast.wait_for_metric("watches state=live", SERVICES.len());
    }
    let load = Load::during(&cluster.agent, || {
        cluster.deregister(WEB);
        if is_watched {
            // Until the watch reports the removal, its lease keeps the entry fresh.
            holdfast.ask_until(WEB, A, |reply| reply.rcode() == NXDomain || reply.is_stale());
        }
        Replies::sample(&holdfast, &[WEB], 50).expect(title, "NXDOMAIN fresh");
    });
    let added = load.beyond(&[WEB]);
    println!("{title}: the guard added {added} queries");
    // A watch fetches A and AAAA together, and the second may be too late to share the check.
    assert!(added <= QUERIES_PER_CHECK * if is_watched { 2 } else { 1 }, "{added}");
    assert_eq!(holdfast.metric("stale_answers_total"), 0.0);
    assert_eq!(holdfast.metric("guarded_domains"), 0.0);
    cluster.register(WEB, MEMBER);
    cluster.wait_until_healthy();
}

fn a_search_list_misses(cluster: &Cluster) {
    let holdfast = start_with_cached(&cluster.setup(""), &SERVICES);
    let misses = Vec::from_iter((0..100).flat_map(|host| {
        ["service", "node", "service.dc1"].map(|kind| format!("host-{host}.example.{kind}.consul"))
    }));
    let misses = Vec::from_iter(misses.iter().map(String::as_str));
    // The last service's AAAA is fetched after its A is answered, and is not part of this count.
    holdfast.ask(SERVICES[4], AAAA);
    let load = Load::during(&cluster.agent, || {
        for (name, kind) in misses.iter().flat_map(|name| [(name, A), (name, AAAA)]) {
            assert_eq!(holdfast.ask(name, kind).rcode(), NXDomain);
        }
    });
    println!("A search list: {} misses made {} queries", misses.len() * 2, load.total());
    assert_eq!(load.beyond(&misses), 0);
}

fn the_token_loses_its_policy(cluster: &Cluster) {
    let plain = start_with_cached(&cluster.setup(""), &SERVICES);
    let watching = start_with_cached(&cluster.setup(&cluster.watch_keys()), &SERVICES);
    watching.wait_for_metric("watches state=live", SERVICES.len());
    let lose_policy = || {
        cluster.let_dns_read(false);
        cluster.agent.wait_until_it_says(WEB, NXDomain);
    };
    Replies::during(&plain, &SERVICES, lose_policy).expect("As the policy goes", MEMBER);
    Replies::sample(&plain, &SERVICES, 100).expect("No policy", SENTINEL_DENIED);
    Replies::sample(&watching, &SERVICES, 100).expect("No policy, with a watch", MEMBER);
    // A change has the watch fetch the service again, and so shows it what DNS says now.
    cluster.register_unseen(WEB, "127.0.1.2");
    wait_until_given(&watching, WEB, "stale");
    Replies::sample(&watching, &[WEB], 100).expect("No policy, after a change", SENTINEL_DENIED);
    cluster.remove_node("127.0.1.2");
    cluster.let_dns_read(true);
    cluster.agent.wait_until_it_lists(WEB, &[MEMBER]);
    Replies::sample(&plain, &SERVICES, 10).expect("The policy is back", "127.0.1.1 fresh");
}

fn the_agent_restarts_without_its_token(cluster: &mut Cluster) {
    let holdfast = start_with_cached(&cluster.setup(""), &SERVICES);
    let upstreams =
        format!("upstreams = ['{}', '{}']", cluster.agent.dns(), cluster.servers[0].dns());
    let with_server = start_with_cached(&cluster.setup(&upstreams), &SERVICES);
    let restart = || {
        cluster.agent.kill();
        cluster.agent.start();
        cluster.agent.wait_until_it_says(WEB, NXDomain);
        SERVICES.iter().for_each(|name| wait_until_given(&holdfast, name, SENTINEL_DENIED));
    };
    Replies::during(&holdfast, &SERVICES, restart).expect("As the agent restarts", MEMBER);
    Replies::sample(&holdfast, &SERVICES, 100).expect("No token", SENTINEL_DENIED);
    cluster.register_unseen(WEB, "127.0.1.2");
    let both = "127.0.1.1 127.0.1.2 fresh";
    wait_until_given(&with_server, WEB, both);
    // A server whose reply misses the grace period leaves the agent's denial to be doubted.
    Replies::sample(&with_server, &[WEB], 100)
        .expect("No token, with a server", "127.0.1.1 127.0.1.2");
    cluster.remove_node("127.0.1.2");
    cluster.give_agent_its_token();
    cluster.agent.wait_until_it_lists(WEB, &[MEMBER]);
    Replies::sample(&holdfast, &SERVICES, 10).expect("The token is back", "127.0.1.1 fresh");
}

fn a_datacenter_is_forgotten(cluster: &mut Cluster) {
    const REMOTE: &str = "web.service.dc2.consul";
    let mut remote = cluster.start_remote_datacenter();
    cluster.register(REMOTE, MEMBER);
    cluster.agent.wait_until_it_says("consul.service.dc2.consul", NoError);
    let holdfast = start_with_cached(&cluster.setup(""), &[REMOTE, WEB]);
    let forget = || {
        remote.kill();
        cluster.agent.wait_until_it_says(REMOTE, ServFail);
        cluster.servers.iter_mut().for_each(|server| server.kill());
        cluster.servers.iter_mut().for_each(|server| server.start());
        cluster.wait_until_healthy();
        cluster.agent.wait_until_it_says(REMOTE, NXDomain);
        wait_until_given(&holdfast, REMOTE, SENTINEL_DENIED);
        wait_until_given(&holdfast, WEB, "fresh");
    };
    Replies::during(&holdfast, &[REMOTE, WEB], forget).expect("As the servers restart", MEMBER);
    Replies::sample(&holdfast, &[REMOTE], 100).expect("A forgotten datacenter", SENTINEL_DENIED);
    Replies::sample(&holdfast, &[WEB], 10).expect("The local one meanwhile", "127.0.1.1 fresh");
}

fn the_servers_are_wiped_and_refilled(cluster: &mut Cluster) {
    let plain = start_with_cached(&cluster.setup(""), &SERVICES);
    let watching = start_with_cached(&cluster.setup(&cluster.watch_keys()), &SERVICES);
    watching.wait_for_metric("watches state=live", SERVICES.len());
    // Consul answers this whatever its catalog holds, so it must not count as a surviving service.
    assert_eq!(plain.ask("consul", RecordType::SOA).rcode(), NoError);
    wait_until_given(&plain, SRV_TARGET, "127.0.1.1 fresh");
    let wipe = || {
        cluster.servers.iter_mut().for_each(|server| server.wipe());
        cluster.servers.iter_mut().for_each(|server| server.start());
        // The tokens are gone too, and until they are made again every query gets SERVFAIL.
        cluster.create_tokens();
        cluster.agent.wait_until_it_says("consul.service.consul", NoError);
        cluster.agent.wait_until_it_says(WEB, NXDomain);
        for holdfast in [&plain, &watching] {
            SERVICES.iter().for_each(|name| wait_until_given(holdfast, name, "denial doubted"));
        }
    };
    let watched = Replies::during(&watching, &SERVICES, || {
        Replies::during(&plain, &SERVICES, wipe).expect("As the servers are wiped", MEMBER);
    });
    watched.expect("As the servers are wiped, with a watch", MEMBER);
    let doubted = "127.0.1.1 stale: denial doubted";
    Replies::sample(&plain, &SERVICES, 100).expect("Wiped", doubted);
    Replies::sample(&watching, &SERVICES, 100).expect("Wiped, with a watch", doubted);
    Replies::sample(&plain, &[SRV_TARGET], 10).expect("Wiped, an SRV target", doubted);
    watching.stop();
    a_flood_of_denials_shares_its_checks(cluster, &plain);

    for (index, name) in SERVICES.iter().enumerate() {
        Replies::sample(&plain, &SERVICES[index..], 20).expect("Still missing", doubted);
        cluster.register(name, "127.0.1.2");
        wait_until_given(&plain, name, "127.0.1.2 fresh");
    }
}

fn a_flood_of_denials_shares_its_checks(cluster: &Cluster, holdfast: &Holdfast) {
    const QUERIES: usize = 2000;
    let load = Load::during(&cluster.agent, || {
        for name in SERVICES.iter().cycle().take(QUERIES) {
            let reply = describe(&holdfast.ask(name, A));
            assert!(reply.starts_with("127.0.1.1 stale"), "{reply}");
        }
    });
    let (total, took) = (load.total(), load.took);
    let checks = load.beyond(&SERVICES);
    println!(
        "A flood of denials: {QUERIES} in {took:.1?} made {total} queries, in {checks} checks"
    );
    // Each check asks for the sentinel once, and there is one check a second.
    let most_checks = took.as_secs() as usize + 2;
    assert!(checks <= most_checks && total <= QUERIES + most_checks * QUERIES_PER_CHECK);
}
