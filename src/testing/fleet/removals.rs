//! What was removed or flushed stays away.

use super::*;
use crate::cache::Selector;
use crate::fleet::simulated::Behaviour;
use crate::wire::Type;

const DENIED: &str = "NXDOMAIN stale 1 SOA";
const WITH_SRV: &str =
    "web.service.consul 0 A 192.0.2.1, web.service.consul 0 SRV 1 80 a.node.consul";
const SRV: &str = "web.service.consul SRV";

async fn see_removal(host: &Host) {
    host.lacks(WEB);
    assert_eq!(host.ask(WEB).await, "NXDOMAIN 0 SOA");
    wait("1s").await;
}

#[test]
fn a_removal_covers_types_that_only_other_hosts_asked_for_until_the_service_returns() {
    with_server(async |server| {
        let (veteran, other) =
            (Host::veteran(server, "", OLD).await, Host::veteran(server, "", WITH_SRV).await);
        other.ask(SRV).await;
        wait("1s").await;
        see_removal(&veteran).await;
        assert_eq!(
            [newcomer_gets(server, WEB).await, newcomer_gets(server, SRV).await],
            [DENIED; 2]
        );

        // The other host's own entries are older than the removal, so they go too.
        other.registry_is(Health::Silent);
        assert!(!other.ask(SRV).await.contains("a.node.consul"));
        assert_eq!(other.ask(WEB).await, DENIED);

        veteran.has(NEW);
        veteran.ask(WEB).await;
        wait("1s").await;
        assert_eq!(newcomer_gets(server, WEB).await, STALE_NEW);
        assert_eq!(newcomer_gets(server, SRV).await, "SERVFAIL");
    });
}

#[test]
fn a_host_that_missed_a_removal_does_not_bring_the_data_back_in_a_refill() {
    with_server(async |server| {
        let (veteran, cut_off) =
            (Host::veteran(server, "", OLD).await, Host::veteran(server, "", OLD).await);
        cut_off.registry_is(FAILING);
        see_removal(&veteran).await;
        server.data().values.clear();
        wait("40s").await;
        assert!(cut_off.world.resolver.fleet.stats().writes.total() >= 2);
        assert_eq!(newcomer_gets(server, WEB).await, DENIED);
    });
}

#[test]
fn an_empty_answer_that_replaces_data_is_a_removal_of_its_type() {
    with_server(async |server| {
        let veteran = Host::veteran(server, "", WITH_SRV).await;
        veteran.lacks(WEB);
        veteran.has("web.service.consul 0 SRV 1 80 a.node.consul");
        veteran.ask(WEB).await;
        wait("1s").await;
        assert_eq!(newcomer_gets(server, WEB).await, "stale 1 SOA");
    });
}

#[test]
fn a_denial_that_a_host_has_no_data_to_check_removes_nothing() {
    with_server(async |server| {
        let _veteran = Host::veteran(server, "", OLD).await;
        let in_wiped_registry = Host::start(server, "").await;
        assert_eq!(in_wiped_registry.ask(WEB).await, "NXDOMAIN 0 SOA");
        wait("6m").await;
        assert_eq!(newcomer_gets(server, WEB).await, STALE_OLD);
    });
}

fn every_flush_of_web() -> [Selector; 6] {
    let name = |text: &str| text.parse().unwrap();
    [
        Selector::Name(name(WEB), None),
        Selector::Name(name(WEB), Some(Type::A)),
        Selector::Below(name("service.consul")),
        Selector::Below(name("consul")),
        Selector::All,
        Selector::Stale,
    ]
}

#[test]
fn a_flushed_answer_stays_away_until_it_is_confirmed_again() {
    for selector in every_flush_of_web() {
        with_server(async |server| {
            let veteran = Host::veteran(server, "keep-warm = 0", OLD).await;
            let mut host = Host::newcomer(server, "", FAILING).await;
            assert_eq!(host.ask(WEB).await, STALE_OLD);
            host.world.flush(selector.clone());
            assert_eq!(host.ask(WEB).await, "SERVFAIL");

            // The flush outlasts the loss of the server's data, a refill by another host and a restart.
            server.data().values.clear();
            wait("40s").await;
            host.restart(Duration::from_secs(1), Duration::ZERO).await;
            assert_eq!(host.ask(WEB).await, "SERVFAIL", "{selector:?}");
            assert_eq!(newcomer_gets(server, WEB).await, "SERVFAIL");

            veteran.ask(WEB).await;
            wait("5m").await;
            assert_eq!(host.ask(WEB).await, STALE_OLD);
        });
    }
}

#[test]
fn a_flush_that_the_server_cannot_take_still_keeps_the_answer_from_this_host() {
    for selector in every_flush_of_web() {
        with_server(async |server| {
            let _veteran = Host::veteran(server, "", OLD).await;
            let host = Host::newcomer(server, "", FAILING).await;
            server.data().behaviour = Behaviour::Full;
            // The flush comes while the read is under way.
            let (reply, ()) = tokio::join!(host.ask(WEB), async {
                wait("1ms").await;
                host.world.flush(selector.clone());
            });
            assert_eq!(reply, "SERVFAIL");
            wait("10s").await;
            assert_eq!(host.ask(WEB).await, "SERVFAIL");
            assert_eq!(newcomer_gets(server, WEB).await, STALE_OLD);

            server.data().behaviour = Behaviour::Healthy;
            wait("6s").await;
            assert_eq!(newcomer_gets(server, WEB).await, "SERVFAIL");
        });
    }
}

#[test]
fn a_flush_hides_what_it_names_and_no_more() {
    with_server(async |server| {
        let records =
            format!("{WITH_SRV}, v1.web.service.consul 0 A 192.0.2.1, a.node.consul 0 A 192.0.2.1");
        let veteran = Host::veteran(server, "", &records).await;
        let queries = [WEB, SRV, "v1.web.service.consul", "a.node.consul"];
        for query in queries {
            veteran.ask(query).await;
        }
        wait("1s").await;
        let [name, of_type, below, ..] = every_flush_of_web();
        for (selector, hidden) in [(of_type, 1), (name, 2), (below, 3), (Selector::All, 4)] {
            veteran.world.flush(selector);
            wait("20ms").await;
            for (index, query) in queries.into_iter().enumerate() {
                assert_eq!(
                    newcomer_gets(server, query).await == "SERVFAIL",
                    index < hidden,
                    "{query}"
                );
            }
        }
    });
}

#[test]
fn more_flushes_than_a_host_remembers_let_nothing_back() {
    with_server(async |server| {
        let _veteran = Host::veteran(server, "", OLD).await;
        let host = Host::newcomer(server, "", FAILING).await;
        server.data().behaviour = Behaviour::Full;
        let others = (0..2000).map(|number| format!("s{number}.consul"));
        for name in [WEB.to_owned()].into_iter().chain(others) {
            host.world.flush(Selector::Name(name.parse().unwrap(), None));
        }
        assert_eq!(host.world.resolver.fleet.unsent_flushes(), 1024);
        assert_eq!(host.ask(WEB).await, "SERVFAIL");
    });
}
