//! A server in trouble delays no answer, and is filled again when it returns.

use super::*;
use crate::fleet::Condition;
use crate::fleet::simulated::Behaviour;

fn condition(host: &Host) -> Condition {
    host.world.resolver.fleet.health().condition()
}

#[test]
fn no_trouble_delays_a_client_that_has_an_answer_and_each_is_noticed() {
    for (behaviour, round_trip, noticed) in [
        (Behaviour::Frozen, 0, Condition::Down),
        (Behaviour::Unreachable, 0, Condition::Down),
        (Behaviour::Full, 0, Condition::Rejecting),
        (Behaviour::Healthy, 800, Condition::Slow),
    ] {
        with_server(async |server| {
            let host = Host::veteran(server, "", OLD).await;
            server.data().behaviour = behaviour;
            server.data().round_trip = Duration::from_millis(round_trip);
            host.has(NEW);
            assert_eq!(host.ask_timed(WEB).await, ("0 A 192.0.2.2".to_owned(), 0));
            host.registry_is(FAILING);
            for _ in 0..7 {
                assert_eq!(host.ask_timed(WEB).await, (STALE_NEW.to_owned(), 0));
                wait("1s").await;
            }
            assert_eq!(condition(&host), noticed);

            server.data().behaviour = Behaviour::Healthy;
            server.data().round_trip = Duration::ZERO;
            wait("7s").await;
            assert_eq!(condition(&host), Condition::Up);
            assert_eq!(newcomer_gets(server, WEB).await, STALE_NEW);
        });
    }
}

#[test]
fn only_the_first_client_with_nothing_waits_for_a_server_that_has_frozen() {
    with_server(async |server| {
        let host = Host::newcomer(server, "", FAILING).await;
        server.data().behaviour = Behaviour::Frozen;
        assert_eq!(host.ask_timed(WEB).await, ("SERVFAIL".to_owned(), 150));
        for number in 0..100 {
            assert_eq!(host.ask_timed(&format!("s{number}.consul")).await.1, 0);
            wait("100ms").await;
        }
    });
}

#[test]
fn a_slow_server_is_not_waited_for_but_its_copy_is_there_for_the_next_client() {
    with_server(async |server| {
        let _veteran = Host::veteran(server, "", OLD).await;
        server.data().round_trip = Duration::from_millis(400);
        let host = Host::newcomer(server, "", FAILING).await;
        wait("1s").await;
        assert_eq!(host.ask_timed(WEB).await, ("SERVFAIL".to_owned(), 0));
        wait("500ms").await;
        assert_eq!(host.ask(WEB).await, STALE_OLD);
    });
}

#[test]
fn a_client_that_comes_before_the_first_connection_waits_for_it() {
    with_server(async |server| {
        let _veteran = Host::veteran(server, "", OLD).await;
        server.data().round_trip = Duration::from_millis(120);
        assert_eq!(newcomer_gets(server, WEB).await, STALE_OLD);
    });
}

#[test]
fn an_emptied_server_is_filled_at_once_by_one_host_and_within_half_a_minute_by_all() {
    with_server(async |server| {
        let mut hosts = Vec::new();
        for number in 0..20 {
            let (host, name) = (Host::start(server, "").await, format!("s{number}.consul"));
            host.has(&format!("{name} 0 A 192.0.2.1"));
            host.ask(&name).await;
            hosts.push(host);
        }
        wait("31s").await;
        server.data().values.clear();
        wait("2s").await;
        assert!((1..10).contains(&shared_names(server).len()));
        wait("33s").await;
        assert_eq!(shared_names(server).len(), 20);
    });
}

#[test]
fn more_changes_than_the_queue_takes_are_written_by_the_refill() {
    World::run(0, async |world| {
        let server = &Simulated::new(&world.resolver.clock);
        server.data().behaviour = Behaviour::Unreachable;
        let host = Host::start(server, "").await;
        for number in 0..4200 {
            host.has(&format!("s{number}.consul 300 A 192.0.2.1"));
            host.ask(&format!("s{number}.consul")).await;
        }
        assert_eq!(host.world.resolver.fleet.queued_writes(), 4096);
        server.data().behaviour = Behaviour::Healthy;
        wait("1m").await;
        assert_eq!(shared_names(server).len(), 4200);
    });
}
