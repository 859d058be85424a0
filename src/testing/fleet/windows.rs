//! Nothing about sharing makes an answer younger.

use super::*;
use crate::fleet::simulated::Behaviour;

const MINUTE: &str = "serve-stale-ttl = 60";

#[test]
fn a_copy_ends_when_its_original_does_however_many_hosts_take_it() {
    with_server(async |server| {
        let _veteran = Host::veteran(server, MINUTE, OLD).await;
        let mut hosts = Vec::new();
        for _ in 0..2 {
            wait("29s").await;
            hosts.push(Host::newcomer(server, MINUTE, FAILING).await);
            assert_eq!(hosts.last().unwrap().ask(WEB).await, STALE_OLD);
        }
        wait("1s").await;
        assert_eq!(shared_names(server), [""; 0]);
        for host in &hosts {
            assert_eq!(host.ask(WEB).await, "SERVFAIL");
            assert_eq!(host.world.resolver.fleet.stats().writes.total(), 0);
        }
    });
}

#[test]
fn each_host_applies_its_own_window() {
    with_server(async |server| {
        let _veteran = Host::veteran(server, "", OLD).await;
        wait("61s").await;
        assert_eq!(Host::newcomer(server, MINUTE, FAILING).await.ask(WEB).await, "SERVFAIL");
        assert_eq!(
            Host::newcomer(server, "serve-stale-ttl = 0", FAILING).await.ask(WEB).await,
            "SERVFAIL"
        );
        assert_eq!(newcomer_gets(server, WEB).await, STALE_OLD);
    });
}

#[test]
fn a_write_that_waited_for_a_frozen_or_absent_server_is_no_younger_for_it() {
    for behaviour in [Behaviour::Frozen, Behaviour::Unreachable] {
        with_server(async |server| {
            let veteran = Host::veteran(server, MINUTE, OLD).await;
            server.data().behaviour = behaviour;
            veteran.has(NEW);
            veteran.ask(WEB).await;
            wait("40s").await;
            server.data().behaviour = Behaviour::Healthy;
            wait("10s").await;
            let host = Host::newcomer(server, MINUTE, FAILING).await;
            assert_eq!(host.ask(WEB).await, STALE_NEW);
            wait("10s").await;
            assert_eq!(host.ask(WEB).await, "SERVFAIL");
        });
    }
}

#[test]
fn a_reply_that_was_slow_loses_to_one_that_was_asked_for_later() {
    with_server(async |server| {
        let (slow, quick) = (Host::start(server, "").await, Host::start(server, "").await);
        slow.has(OLD);
        slow.registry(|registry| registry.delay = Duration::from_millis(300));
        quick.has(NEW);
        tokio::join!(slow.ask(WEB), async {
            wait("100ms").await;
            quick.ask(WEB).await
        });
        wait("1s").await;
        assert_eq!(newcomer_gets(server, WEB).await, STALE_NEW);
    });
}

#[test]
fn what_a_state_file_restores_is_not_shared_since_its_age_rests_on_the_wall_clock() {
    with_server(async |server| {
        let mut veteran = Host::veteran(server, "keep-warm = 0", OLD).await;
        server.data().values.clear();
        veteran.restart(Duration::from_secs(1), Duration::ZERO).await;
        wait("6m").await;
        assert_eq!(shared_names(server), [""; 0]);
        veteran.ask(WEB).await;
        wait("1s").await;
        assert_eq!(newcomer_gets(server, WEB).await, STALE_OLD);
    });
}

#[test]
fn a_server_whose_clock_is_set_back_gives_nothing_from_its_future_and_is_filled_again() {
    with_server(async |server| {
        let veteran = Host::veteran(server, MINUTE, OLD).await;
        server.data().offset -= 3_600_000_000;
        assert_eq!(newcomer_gets(server, WEB).await, "SERVFAIL");
        veteran.has(NEW);
        veteran.ask(WEB).await;
        wait("20s").await;
        assert_eq!(newcomer_gets(server, WEB).await, STALE_NEW);
    });
}

#[test]
fn an_answer_that_goes_on_being_confirmed_stays_shared_under_a_short_window() {
    with_server(async |server| {
        let veteran = Host::veteran(server, "serve-stale-ttl = 8", OLD).await;
        for _ in 0..300 {
            veteran.ask(WEB).await;
            wait("1s").await;
            assert_eq!(shared_names(server).len(), 1);
        }
    });
}
