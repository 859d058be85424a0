//! When the shared copy is read, and who waits for it.

use super::*;

#[test]
fn a_newcomer_gets_the_copy_at_the_client_timeout_or_as_soon_as_upstream_fails() {
    with_server(async |server| {
        let _veteran = Host::veteran(server, "", OLD).await;
        for (keys, health, millis) in [
            ("", Health::Silent, 500..=501),
            ("serve-stale-client-timeout = 100", Health::Silent, 100..=101),
            ("serve-stale-client-timeout = 0", Health::Silent, 250..=255),
            ("", FAILING, 0..=5),
            ("", Health::Unreachable, 0..=5),
        ] {
            let (reply, wait) = Host::newcomer(server, keys, health).await.ask_timed(WEB).await;
            assert!(
                reply == STALE_OLD && millis.contains(&wait),
                "{keys} {health:?}: {reply} {wait}"
            );
        }
    });
}

#[test]
fn the_copy_is_read_while_the_question_is_on_hold_or_every_upstream_is_down() {
    with_server(async |server| {
        let _veteran = Host::veteran(server, "", OLD).await;
        let down = Host::newcomer(server, "", Health::Silent).await;
        assert_eq!(down.ask("other.service.consul").await, "SERVFAIL");
        wait("5s").await;
        let (reply, millis) = down.ask_timed(WEB).await;
        assert!(reply == STALE_OLD && millis <= 5, "{reply} {millis}");

        // The hold begins before the zone shares, so the name has not been read yet.
        let mut on_hold = Host::newcomer(server, "share = false", FAILING).await;
        assert_eq!(on_hold.ask(WEB).await, "SERVFAIL");
        let sharing = Host::config(&mut on_hold.world, "");
        on_hold.world.configure(sharing);
        on_hold.has(NEW);
        on_hold.registry_is(Health::Healthy);
        assert_eq!(on_hold.ask(WEB).await, STALE_OLD);
    });
}

#[test]
fn a_healthy_upstream_always_wins_and_the_server_is_not_read() {
    with_server(async |server| {
        let _veteran = Host::veteran(server, "", "web.service.consul 300 A 192.0.2.1").await;
        let host = Host::start(server, "").await;
        host.has(NEW);
        host.registry(|registry| registry.delay = Duration::from_millis(300));
        assert_eq!(host.ask(WEB).await, "0 A 192.0.2.2");
        assert_eq!(host.world.resolver.fleet.stats().reads.total(), 0);

        // The copy is here when this upstream answers, which is still within the client timeout.
        let host = Host::start(server, "").await;
        host.has(NEW);
        host.registry(|registry| registry.delay = Duration::from_millis(450));
        assert_eq!(host.ask(WEB).await, "0 A 192.0.2.2");
        assert_eq!(host.world.resolver.fleet.stats().reads.total(), 1);
    });
}

#[test]
fn a_copy_is_never_fresh_even_within_its_ttl_or_after_a_restart() {
    with_server(async |server| {
        let veteran = Host::start(server, "").await;
        veteran.registry(|registry| registry.validates = true);
        veteran.has("web.service.consul 300 A 192.0.2.1");
        veteran.ask(WEB).await;
        wait("1s").await;
        let mut host = Host::newcomer(server, "", FAILING).await;
        assert_eq!(host.ask("web.service.consul +ad").await, "stale 30 A 192.0.2.1");
        host.restart(Duration::ZERO, Duration::ZERO).await;
        host.has(NEW);
        host.registry_is(Health::Healthy);
        assert_eq!(host.ask(WEB).await, "0 A 192.0.2.2");
    });
}

#[test]
fn a_more_recent_copy_replaces_a_fallback_and_delays_nobody_who_has_one() {
    with_server(async |server| {
        let (late, failing) =
            (Host::veteran(server, "", OLD).await, Host::veteran(server, "", OLD).await);
        let _ahead = Host::veteran(server, "", NEW).await;
        late.registry_is(Health::Silent);
        assert_eq!(late.ask_timed(WEB).await, (STALE_NEW.to_owned(), 500));
        failing.registry_is(FAILING);
        assert_eq!(failing.ask_timed(WEB).await, (STALE_OLD.to_owned(), 0));
        wait("20ms").await;
        assert_eq!(failing.ask(WEB).await, STALE_NEW);
    });
}

#[test]
fn an_older_copy_displaces_nothing() {
    with_server(async |server| {
        let _veteran = Host::veteran(server, "", OLD).await;
        let host = Host::start(server, "").await;
        server.data().behaviour = crate::fleet::simulated::Behaviour::Full;
        host.has(NEW);
        host.ask(WEB).await;
        host.registry_is(Health::Silent);
        assert_eq!(host.ask(WEB).await, STALE_NEW);
        assert_eq!(host.world.resolver.fleet.stats().reads.total(), 1);
    });
}

#[test]
fn one_read_brings_every_type_with_what_travels_with_it() {
    with_server(async |server| {
        let srv = "web.service.consul 0 SRV 1 80 a.node.consul, a.node.consul 0 A 192.0.2.7";
        let veteran = Host::veteran(server, "", &format!("{OLD}, {srv}")).await;
        veteran.ask("web.service.consul SRV").await;
        veteran.ask("web.service.consul AAAA").await;
        wait("1s").await;
        let host = Host::newcomer(server, "", FAILING).await;
        assert_eq!(host.ask(WEB).await, STALE_OLD);
        assert_eq!(host.ask("web.service.consul AAAA").await, "stale 1 SOA");
        let reply = host.ask("web.service.consul SRV +do").await;
        assert_eq!(reply, "stale 1 SRV 1 80 a.node.consul; a.node.consul 1 A 192.0.2.7");
        assert_eq!(host.world.resolver.fleet.stats().reads.total(), 1);
    });
}

#[test]
fn a_chain_is_whole_or_absent_and_each_link_is_under_its_own_zone() {
    with_server(async |server| {
        let chain = "web.service.consul 0 CNAME lb.service.consul, \
                     lb.service.consul 0 CNAME db.example, db.example 60 A 192.0.2.9";
        let _veteran = Host::veteran(server, "", chain).await;
        assert_eq!(
            shared_names(server),
            ["consul.:lb.service.consul.", "consul.:web.service.consul."]
        );
        let aliases = "stale 1 CNAME lb.service.consul, 1 CNAME db.example";

        let host = Host::newcomer(server, "", Health::Silent).await;
        host.has("db.example 60 A 192.0.2.10");
        assert_eq!(host.ask_timed(WEB).await, (format!("{aliases}, 60 A 192.0.2.10"), 500));

        let cut_off = async |keys| {
            let host = Host::newcomer(server, keys, FAILING).await;
            host.world.network.change("default", |default| default.health = FAILING);
            host.ask(WEB).await
        };
        assert_eq!(cut_off("share = true").await, "SERVFAIL");
        let _sharing_all = Host::veteran(server, "share = true", chain).await;
        assert!(shared_names(server).contains(&".:db.example.".to_owned()));
        assert_eq!(cut_off("share = true").await, format!("{aliases}, 30 A 192.0.2.9"));
        assert_eq!(cut_off("").await, "SERVFAIL");
    });
}

#[test]
fn the_clients_of_a_name_share_one_read_and_a_missing_name_is_read_ever_more_rarely() {
    with_server(async |server| {
        let host = Host::newcomer(server, "", FAILING).await;
        for _ in 0..1200 {
            futures_util::future::join_all([(); 3].map(|()| host.ask(WEB))).await;
            wait("100ms").await;
        }
        // After pauses of 1, 2, 4, 8, 16 and 32 s.
        assert_eq!(host.world.resolver.fleet.stats().reads.total(), 7);
    });
}

#[test]
fn a_burst_of_first_questions_is_read_in_a_few_batches_and_none_fails() {
    with_server(async |server| {
        let names = Vec::from_iter((0..1000).map(|number| format!("s{number}.service.consul")));
        let veteran = Host::start(server, "").await;
        for name in &names {
            veteran.has(&format!("{name} 0 A 192.0.2.1"));
            veteran.ask(name).await;
        }
        wait("2s").await;
        let host = Host::newcomer(server, "", FAILING).await;
        let before = host.world.resolver.fleet.stats().requests.total();
        let replies = futures_util::future::join_all(names.iter().map(|name| host.ask(name))).await;
        assert!(replies.iter().all(|reply| reply == STALE_OLD));
        assert!(host.world.resolver.fleet.stats().requests.total() - before <= 8);
    });
}
