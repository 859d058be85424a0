//! Watching the API server, under the shipped role.

use std::fs;

use super::cluster::{Cluster, wait_for_addresses, wait_for_lease};
use super::objects::*;
use super::route::State;
use crate::support::*;

cluster_tests![
    a_frozen_control_plane_ends_the_lease_and_loses_no_answer,
    changes_to_pods_reach_clients,
    a_service_can_change_its_kind,
    a_service_appears_after_nxdomain,
    a_search_lists_misses_get_no_watch,
    watches_are_bounded_and_share_one_connection,
    a_refused_token_is_shown_and_its_successor_is_read,
    a_cluster_can_be_watched_from_outside,
];

fn a_frozen_control_plane_ends_the_lease_and_loses_no_answer(cluster: &Cluster) {
    cluster.apply([headless("web"), slice("web", &["192.0.2.1"])]);
    let holdfast =
        cluster.run(&cluster.setup("discovery = true\nwatch = 'kubernetes'\nmax-ttl = 1"));
    wait_for_addresses(&holdfast, "web", &["192.0.2.1"]);

    [&cluster.api, &cluster.dns].iter().for_each(|route| route.set(State::Stalled));
    let reply = holdfast.ask_until(&fqdn("web"), A, Reply::is_stale);
    assert_eq!(reply.data(), ["192.0.2.1"]);
    assert!(holdfast.wait_for_log("watch is broken").contains("no reply from the API server"));
}

fn changes_to_pods_reach_clients(cluster: &Cluster) {
    cluster.apply([headless("web")]);
    let holdfast = cluster.watching();
    for addresses in [&["192.0.2.1", "192.0.2.2"][..], &["192.0.2.3", "192.0.2.4"], &["192.0.2.5"]]
    {
        cluster.apply([slice("web", addresses)]);
        wait_for_addresses(&holdfast, "web", addresses);
        wait_for_addresses(&holdfast, "pod-0.web", &addresses[..1]);
        for name in ["web", "_http._tcp.web"] {
            wait_for_lease(&holdfast, name, SRV, |reply| reply.additional_data() == addresses);
        }
    }
    let mut ipv6 = slice("web", &["2001:db8::1"]);
    ipv6["metadata"]["name"] = "web-b".into();
    ipv6["endpoints"][0]["hostname"].take();
    wait_for_lease(&holdfast, "web", AAAA, |reply| reply.answers.is_empty());
    cluster.apply([ipv6.clone()]);
    for name in ["web", "2001-db8--1.web"] {
        wait_for_lease(&holdfast, name, AAAA, |reply| reply.data() == ["2001:db8::1"]);
    }
    let mut unready = slice("web", &["192.0.2.5"]);
    unready["endpoints"][0]["conditions"]["ready"] = false.into();
    cluster.apply([unready]);
    wait_for_lease(&holdfast, "pod-0.web", A, |reply| reply.rcode() == NXDomain);
    cluster.delete(ipv6);
    wait_for_lease(&holdfast, "web", A, |reply| reply.rcode() == NXDomain);
    assert_eq!(holdfast.metric("watch_events_total event=error"), 0.0);
}

fn a_service_can_change_its_kind(cluster: &Cluster) {
    cluster.apply([cluster_ip("db", "10.96.0.20", 80)]);
    let holdfast = cluster.watching();
    wait_for_addresses(&holdfast, "db", &["10.96.0.20"]);
    for port in [80, 5432] {
        cluster.apply([cluster_ip("db", "10.96.0.20", port)]);
        wait_for_lease(&holdfast, "db", SRV, |reply| {
            reply.data() == [format!("0 100 {port} {}.", fqdn("db"))]
        });
    }
    for target in ["one.example", "two.example"] {
        cluster.apply([external_name("db", target)]);
        wait_for_addresses(&holdfast, "db", &[ADDRESS, &format!("{target}.")]);
    }
    cluster.delete(headless("db"));
    wait_for_lease(&holdfast, "db", A, |reply| reply.rcode() == NXDomain);
    cluster.apply([headless("db"), slice("db", &["192.0.2.7"])]);
    wait_for_addresses(&holdfast, "db", &["192.0.2.7"]);
}

fn a_service_appears_after_nxdomain(cluster: &Cluster) {
    let holdfast = cluster
        .run(&cluster.setup("discovery = true\nwatch = 'kubernetes'\nmax-negative-ttl = 300"));
    wait_for_lease(&holdfast, "web", A, |reply| reply.rcode() == NXDomain);
    cluster.apply([cluster_ip("web", "10.96.0.21", 80)]);
    wait_for_addresses(&holdfast, "web", &["10.96.0.21"]);
}

fn a_search_lists_misses_get_no_watch(cluster: &Cluster) {
    cluster.apply([cluster_ip("web", "10.96.0.21", 80)]);
    let holdfast = cluster.watching();
    for name in ["example.com", "www.example.org", "a.b.c.example", "web.other", &fqdn("web")] {
        for domain in
            [&format!("{NAMESPACE}.svc.cluster.local"), "svc.cluster.local", "cluster.local"]
        {
            assert_eq!(holdfast.ask(&format!("{name}.{domain}"), A).rcode(), NXDomain);
        }
    }
    // Names are considered in order, so by now all the others have been.
    wait_for_addresses(&holdfast, "web", &["10.96.0.21"]);
    assert_eq!(holdfast.metric("watches"), 1.0, "{}", holdfast.run("status").success());
}

/// Headless services, which take the most streams.
fn watches_are_bounded_and_share_one_connection(cluster: &Cluster) {
    let names = Vec::from_iter((0..60).map(|n| format!("web-{n}")));
    cluster.apply(names.iter().flat_map(|name| [headless(name), slice(name, &["192.0.2.1"])]));
    let holdfast = cluster.run(&cluster.setup("discovery = true\nwatch = 'kubernetes'"));
    for name in &names {
        holdfast.ask_until(&fqdn(name), A, |reply| reply.rcode() == NoError);
    }
    holdfast.wait_for_metric("watches state=live", 48);
    assert_eq!((holdfast.metric("watches"), cluster.api.open_connections()), (48.0, 1));
    assert_eq!(holdfast.metric("watch_events_total event=error"), 0.0);
}

fn a_refused_token_is_shown_and_its_successor_is_read(cluster: &Cluster) {
    cluster.apply([cluster_ip("web", "10.96.0.21", 80)]);
    let tokens =
        ["an-expired-token".to_owned(), cluster.token("nobody"), cluster.token("holdfast")];
    cluster.mount_token(&tokens[0]);
    let holdfast = cluster
        .run(&cluster.setup("discovery = true\nwatch = 'kubernetes'").with("log-level = 'trace'"));
    for (next, cause) in [(&tokens[1], "HTTP 401"), (&tokens[2], "HTTP 403")] {
        holdfast.ask_until(&fqdn("web"), A, |reply| reply.data() == ["10.96.0.21"]);
        wait_until(cause, || holdfast.run("status").success().contains(cause));
        cluster.mount_token(next);
    }
    wait_for_addresses(&holdfast, "web", &["10.96.0.21"]);
    let log = holdfast.stop();
    assert!(tokens.iter().all(|token| !log.contains(token.trim())), "{log}");
}

fn a_cluster_can_be_watched_from_outside(cluster: &Cluster) {
    cluster.apply([cluster_ip("web", "10.96.0.21", 80)]);
    let (api, ca) = (
        format!("api.test:{}#127.0.0.1", cluster.api.addr.port()),
        cluster.namespace.folder().join("ca.pem"),
    );
    let setup = cluster.setup(&format!(
        "watch = 'kubernetes://{api}'\ntls-ca = {ca:?}\nwatch-token-file = 'token'"
    ));
    let setup = setup.with("local-records = ['api.test. 60 A 127.0.0.1']");
    fs::write(setup.path("token"), cluster.token("holdfast")).unwrap();
    cluster.mount_token("not-this-one");
    wait_for_addresses(&setup.start(), "web", &["10.96.0.21"]);

    let outside_a_pod = cluster.setup("watch = 'kubernetes'");
    let error = run_to_end(outside_a_pod.command().env_remove("KUBERNETES_SERVICE_HOST")).failure();
    assert!(error.contains("works only in a pod"), "{error}");
}
