//! What holds under more load than a script can spell out.

use std::time::Duration;

use anyhow::Result;
use futures_util::future::join_all;

use super::scenario::{Stage, rehearse};
use super::world::{Event, text};

const SMALL_CACHE: &str = "
    set cache-size=64KiB
    zone consul agent discovery
    zone example dns
    agent has web.consul 0 A 192.0.2.1
    ask web.consul via agent => 0 A 192.0.2.1";

#[test]
fn a_thousand_clients_share_one_refresh() -> Result<()> {
    rehearse(async |stage| {
        stage.play("zone sd dns \n dns has www.sd 0 A 192.0.2.1 \n dns takes 100ms").await?;
        let ask = "www.sd".parse()?;
        let answers = join_all((0..1000).map(|_| stage.world.ask(&ask))).await;
        assert!(answers.iter().all(|answer| text::of_reply(&answer.reply) == "0 A 192.0.2.1"));
        assert_eq!(stage.times_of(Event::is_query).len(), 1);
        Ok(())
    })
}

#[test]
fn one_off_names_in_any_zone_do_not_evict_a_service() -> Result<()> {
    rehearse(async |stage| {
        stage.play(SMALL_CACHE).await?;
        for zone in ["consul", "example"] {
            flood(stage, zone, 500).await?;
            assert!(evictions(stage, zone) > 0);
        }
        stage.play("agent is unreachable \n ask web.consul via agent => stale 1 A 192.0.2.1").await
    })
}

#[test]
fn a_cache_full_of_busy_services_admits_a_new_one() -> Result<()> {
    rehearse(async |stage| {
        stage.play(SMALL_CACHE).await?;
        populate(stage, 200, 0).await?;
        for _ in 0..3 {
            flood(stage, "consul", 200).await?;
        }
        stage.play("agent has new.consul 0 A 192.0.2.2 \n abandon new.consul via agent").await?;
        assert!(evictions(stage, "consul") > 0);
        stage.play("agent is unreachable \n ask new.consul via agent => stale 1 A 192.0.2.2").await
    })
}

#[test]
fn a_smaller_cache_keeps_the_names_that_were_asked_last() -> Result<()> {
    for change in ["reload", "restart after 1s"] {
        rehearse(async |stage| {
            stage.play("zone consul agent").await?;
            populate(stage, 1000, 300).await?;
            stage.play("wait 1s \n agent is unreachable").await?;
            let busy =
                (0..1000).step_by(10).map(|n| format!("ask n{n}.consul => 1..300 A 192.0.2.1"));
            let busy = Vec::from_iter(busy).join("\n");
            stage.play(&format!("{busy} \n set cache-size=64KiB \n {change}")).await?;
            assert!(evictions(stage, "consul") > 800);
            stage.play(&busy).await
        })?;
    }
    Ok(())
}

#[test]
fn after_a_reload_idle_names_take_no_room_from_those_kept_warm() -> Result<()> {
    rehearse(async |stage| {
        stage.play("set cache-size=128KiB keep-warm=0 \n zone consul agent discovery").await?;
        populate(stage, 200, 1200).await?;
        let script = "
            agent has web.consul 1200 A 192.0.2.2
            at 11m
            ask web.consul via agent => 1200 A 192.0.2.2
            set keep-warm=10m
            reload
            at 25m
            ask web.consul => 1..1200 A 192.0.2.2
            at 31m via agent";
        stage.play(script).await
    })
}

#[test]
fn an_evicted_target_leaves_no_lone_alias() -> Result<()> {
    rehearse(async |stage| {
        stage.play(SMALL_CACHE).await?;
        let chain = "
            agent has db.consul 300 CNAME db.example
            dns has db.example 300 A 192.0.2.2
            ask db.consul via agent, dns db.example => 300 CNAME db.example, 300 A 192.0.2.2";
        stage.play(chain).await?;
        flood(stage, "example", 500).await?;
        assert!(evictions(stage, "example") > 0);
        stage
            .play("dns is unreachable \n ask db.consul via dns db.example => SERVFAIL ede 23")
            .await
    })
}

#[test]
fn a_flood_of_misses_is_bounded_and_starves_no_known_name() -> Result<()> {
    rehearse(async |stage| {
        let before = "
            zone consul agent discovery
            zone example dns stale-zero-ttl=yes
            dns has www.example 0 A 192.0.2.1
            ask www.example via dns => 0 A 192.0.2.1
            dns takes 300ms";
        stage.play(before).await?;
        flood(stage, "example", 3000).await?;
        assert_eq!(stage.times_of(Event::is_query).len(), 1536);
        let during = "
            ask late.example => SERVFAIL ede 0 saying the resolver is overloaded
            ask new.consul via agent => NXDOMAIN 5 SOA
            ask www.example via dns => 0 A 192.0.2.1 after 300ms
            ask late.example via dns => NXDOMAIN 60 SOA after 300ms";
        stage.play(during).await
    })
}

#[test]
fn past_the_bound_on_refreshes_a_fallback_is_served_at_once() -> Result<()> {
    rehearse(async |stage| {
        stage.play("zone consul agent discovery").await?;
        populate(stage, 2100, 0).await?;
        stage.play("agent takes 300ms").await?;
        flood(stage, "consul", 2099).await?;
        assert_eq!(stage.times_of(Event::is_query).len(), 2048);
        stage.play("ask n2099.consul => stale 1 A 192.0.2.1").await
    })
}

#[test]
fn names_kept_warm_are_refreshed_at_a_bounded_pace() -> Result<()> {
    rehearse(async |stage| {
        stage.play("zone consul agent discovery").await?;
        populate(stage, 300, 30).await?;
        let times = stage.observe("29s", Event::is_query).await?;
        assert_eq!(times.len(), 300);
        assert!(times.windows(2).all(|pair| pair[1] - pair[0] >= Duration::from_millis(2)));
        Ok(())
    })
}

#[test]
fn keeping_names_warm_leaves_room_for_misses() -> Result<()> {
    rehearse(async |stage| {
        stage.play("zone consul agent discovery").await?;
        populate(stage, 2000, 30).await?;
        stage.play("agent takes 1900ms").await?;
        stage.observe("26s", Event::is_query).await?;
        assert_eq!(stage.world.resolver.routes().zones()[0].refresher.in_flight(), 256);
        stage.play("agent takes 0s \n ask new.consul via agent => NXDOMAIN 5 SOA").await
    })
}

#[test]
fn an_upstream_that_is_down_is_checkd_about_once_a_second_until_it_is_back() -> Result<()> {
    rehearse(async |stage| {
        stage.play("zone sd dns \n dns is silent \n abandon www.sd via dns").await?;
        let is_check = |event: &Event| matches!(event, Event::Sent(send) if send.is_health_check());
        let times = stage.observe("1m", is_check).await?;
        let gaps = Vec::from_iter(times.windows(2).map(|pair| (pair[1] - pair[0]).as_millis()));
        assert!(gaps.len() > 45 && gaps.iter().all(|gap| (800..1200).contains(gap)), "{gaps:?}");
        assert!(gaps.iter().any(|gap| *gap != gaps[0]), "the checks have no jitter");
        stage.play("dns is healthy \n wait 2s").await?;
        assert_eq!(stage.count("1m", is_check).await?, 0);
        Ok(())
    })
}

/// Asks for `count` names of `zone` at one moment, and waits for none of them.
pub(super) async fn flood(stage: &mut Stage, zone: &str, count: usize) -> Result<()> {
    for n in 0..count {
        drop(stage.world.ask(&format!("n{n}.{zone}").parse()?));
    }
    stage.world.settle().await;
    Ok(())
}

/// Gives the names of a flood in `consul` an address, and has the resolver learn it.
pub(super) async fn populate(stage: &mut Stage, count: usize, ttl: u32) -> Result<()> {
    let records = Vec::from_iter((0..count).map(|n| format!("n{n}.consul {ttl} A 192.0.2.1")));
    stage.play(&format!("agent has {}", records.join(", "))).await?;
    for n in 0..count {
        stage.ask(&format!("n{n}.consul")).await?;
    }
    stage.world.trace.take();
    Ok(())
}

/// The store evicts lazily, so it is made to catch up first.
fn evictions(stage: &Stage, zone: &str) -> u64 {
    let routes = stage.world.resolver.routes();
    let store = &routes.zones().iter().find(|each| each.label() == zone).unwrap().store;
    store.usage();
    store.usage().evictions
}
