//! The shared cache and a registry that denies what exists.

use super::*;

const SERVICES: [&str; 4] = [WEB, "a.service.consul", "b.service.consul", "c.service.consul"];
const DB: &str = "db.service.consul";

/// A host that knows enough services to tell a wipe from a removal.
async fn guarded_host(server: &Simulated) -> Host {
    let host = Host::start(server, "").await;
    for name in SERVICES {
        host.has(&format!("{name} 0 A 192.0.2.1"));
        host.ask(name).await;
    }
    wait("1s").await;
    host
}

fn wipe(host: &Host) {
    host.registry(|registry| registry.records = Default::default());
}

#[test]
fn a_doubted_denial_is_not_shared() {
    with_server(async |server| {
        let host = guarded_host(server).await;
        wipe(&host);
        for _ in 0..40 {
            assert_eq!(host.ask(WEB).await, STALE_OLD);
            wait("10s").await;
        }
        assert_eq!(newcomer_gets(server, WEB).await, STALE_OLD);
    });
}

#[test]
fn while_the_guard_is_in_force_a_denied_name_that_only_the_fleet_knows_gets_its_copy() {
    for asked_before in [false, true] {
        with_server(async |server| {
            let (host, other) = (guarded_host(server).await, Host::start(server, "").await);
            other.has("db.service.consul 0 A 192.0.2.1");
            other.ask(DB).await;
            wait("1s").await;
            wipe(&host);
            if asked_before {
                assert_eq!(host.ask(DB).await, "NXDOMAIN 0 SOA");
            }
            assert_eq!(host.ask(WEB).await, STALE_OLD);
            assert_eq!(host.ask(DB).await, STALE_OLD);
            assert_eq!(host.ask("unknown.service.consul").await, "NXDOMAIN 0 SOA");
        });
    }
}

#[test]
fn a_host_that_was_fooled_by_a_wipe_takes_no_data_from_one_that_was_not() {
    with_server(async |server| {
        let (host, fooled) = (guarded_host(server).await, Host::veteran(server, "", OLD).await);
        wipe(&host);
        wipe(&fooled);
        assert_eq!(fooled.ask(WEB).await, "NXDOMAIN 0 SOA");
        for _ in 0..3 {
            wait("2s").await;
            assert_eq!(host.ask(WEB).await, STALE_OLD);
        }
        assert!(host.world.resolver.fleet.stats().reads.total() > 0);
    });
}

#[test]
fn an_answer_that_is_kept_over_a_denial_is_removed_from_the_fleet_when_that_time_ends() {
    with_server(async |server| {
        let keys = "serve-stale-over-negative = 30";
        let (first, second) =
            (Host::veteran(server, keys, OLD).await, Host::veteran(server, keys, OLD).await);
        for host in [&first, &second] {
            host.lacks(WEB);
            assert_eq!(host.ask(WEB).await, STALE_OLD);
            wait("14s").await;
            assert_eq!(newcomer_gets(server, WEB).await, STALE_OLD);
        }
        wait("3s").await;
        assert_eq!(first.ask(WEB).await, "NXDOMAIN 0 SOA");
        for _ in 0..2 {
            wait("2s").await;
            assert_eq!(second.ask(WEB).await, STALE_OLD);
        }
        assert_eq!(newcomer_gets(server, WEB).await, "NXDOMAIN stale 1 SOA");
    });
}
