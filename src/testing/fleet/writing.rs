//! What is written, and what never is.

use super::*;
use crate::testing::world::AaaaHabit;

fn writes(host: &Host) -> u64 {
    host.world.resolver.fleet.stats().writes.total()
}

#[test]
fn a_change_is_written_within_a_second_and_a_repeat_or_a_new_order_only_rarely() {
    with_server(async |server| {
        let veteran =
            Host::veteran(server, "", "web.service.consul 0 A 192.0.2.1 + 192.0.2.2").await;
        for members in ["192.0.2.2 + 192.0.2.1", "192.0.2.1 + 192.0.2.2"].repeat(60) {
            veteran.has(&format!("{WEB} 0 A {members}"));
            veteran.ask(WEB).await;
            wait("1s").await;
        }
        assert_eq!(writes(&veteran), 1);
        veteran.has(NEW);
        veteran.ask(WEB).await;
        wait("1s").await;
        assert_eq!((writes(&veteran), newcomer_gets(server, WEB).await.as_str()), (2, STALE_NEW));
    });
}

#[test]
fn the_last_confirmation_before_an_outage_is_written_during_it() {
    with_server(async |server| {
        let veteran = Host::veteran(server, "", OLD).await;
        wait("100s").await;
        veteran.ask(WEB).await;
        veteran.registry_is(FAILING);
        wait("3590s").await;
        assert_eq!(newcomer_gets(server, WEB).await, STALE_OLD);
        wait("11s").await;
        assert_eq!(newcomer_gets(server, WEB).await, "SERVFAIL");
    });
}

#[test]
fn misses_prepared_queries_unchecked_data_and_other_zones_are_not_shared() {
    with_server(async |server| {
        let host = Host::start(server, "").await;
        host.has("db.query.consul 9 A 192.0.2.1, cd.service.consul 9 A 192.0.2.1, www.example 9 A 192.0.2.1");
        host.has("txt.service.consul 9 TYPE99 00");
        for query in [
            "db.query.consul",
            "cd.service.consul +cd",
            "www.example",
            "www.example.consul",
            "txt.service.consul",
        ] {
            assert_ne!(host.ask(query).await, "SERVFAIL");
        }
        host.lacks("db.query.consul");
        wait("10s").await;
        host.ask("db.query.consul").await;
        wait("6m").await;
        assert_eq!(shared_names(server), [""; 0]);
    });
}

#[test]
fn a_zone_that_does_not_share_neither_writes_nor_reads() {
    with_server(async |server| {
        let _sharing = Host::veteran(server, "", OLD).await;
        let _alone = Host::veteran(server, "share = false", NEW).await;
        assert_eq!(newcomer_gets(server, WEB).await, STALE_OLD);
        assert_eq!(
            Host::newcomer(server, "share = false", FAILING).await.ask(WEB).await,
            "SERVFAIL"
        );
    });
}

#[test]
fn what_upstream_marks_as_stale_is_not_shared_even_in_a_refill() {
    with_server(async |server| {
        let veteran = Host::veteran(server, "", OLD).await;
        veteran.has(NEW);
        veteran.registry_is(Health::Stale);
        assert_eq!(veteran.ask(WEB).await, STALE_NEW);
        wait("1s").await;
        assert_eq!(newcomer_gets(server, WEB).await, STALE_OLD);
        server.data().values.clear();
        wait("6m").await;
        assert_eq!(newcomer_gets(server, WEB).await, "SERVFAIL");
    });
}

#[test]
fn a_name_with_an_address_for_a_and_a_denial_for_aaaa_keeps_both() {
    with_server(async |server| {
        let veteran = Host::start(server, "").await;
        veteran.has(OLD);
        veteran.registry(|registry| registry.aaaa = AaaaHabit::Denies);
        for query in [WEB, "web.service.consul AAAA"].repeat(2) {
            veteran.ask(query).await;
            wait("2s").await;
        }
        let host = Host::newcomer(server, "", FAILING).await;
        for _ in 0..3 {
            assert_eq!(host.ask(WEB).await, STALE_OLD);
            assert_eq!(host.ask("web.service.consul AAAA").await, "NXDOMAIN stale 1 SOA");
            wait("10s").await;
        }
    });
}

#[test]
fn the_proofs_of_a_watch_renew_the_shared_answer() {
    with_server(async |server| {
        let mut host = Host::start(server, "").await;
        let registry = host.world.network.address("registry");
        let watched = format!(
            "shared-cache = 'redis://192.0.2.99'\nserve-stale-ttl = 60\nkeep-warm = 0
             [[zone]]\nname = 'consul'\nupstreams = '{registry}'\ndiscovery = true
             watch = 'http://{registry}'"
        );
        host.world.configure(config::parse(&watched).unwrap());
        host.has(OLD);
        host.ask(WEB).await;
        wait("1s").await;
        host.registry_is(FAILING);
        wait("200s").await;
        assert_eq!(newcomer_gets(server, WEB).await, STALE_OLD);
    });
}
