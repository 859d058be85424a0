//! What watches ask of the registry, and which services get one.

use std::time::Duration;

use anyhow::Result;

use super::scenario::{Stage, rehearse};
use super::world::Event;
use crate::discovery::consul::api::Mode;
use crate::discovery::watch::{WatchCount, Watches};

const WATCHED: &str = "
    zone consul agent discovery watch=agent
    agent has web.service.consul 0 A 192.0.2.1
    ask web.service.consul via agent => 0 A 192.0.2.1";

#[test]
fn all_types_tags_and_names_share_one_query_every_five_seconds() -> Result<()> {
    rehearse(async |stage| {
        let script = "
            zone consul agent discovery watch=agent
            agent has web.service.consul 0 A 192.0.2.1, v1.web.service.consul 0 A 192.0.2.1
            ask web.service.consul via agent => 0 A 192.0.2.1
            ask WEB.service.consul AAAA via agent => 5 SOA
            ask v1.web.service.consul via agent => 0 A 192.0.2.1
            ask v1.web.service.consul => 0 A 192.0.2.1
            ask _web._v2.service.consul SRV via agent => NXDOMAIN 5 SOA";
        stage.play(script).await?;
        assert_eq!(stage.observe("21s", is_read).await?, [5, 10, 15, 20].map(Duration::from_secs));
        Ok(())
    })
}

#[test]
fn errors_are_retried_with_backoff() -> Result<()> {
    for condition in ["forbidden", "failing"] {
        rehearse(async |stage| {
            stage.play(&format!("{WATCHED} \n agent registry is {condition}")).await?;
            let reads = stage.count("4m", is_read).await?;
            assert!((15..60).contains(&reads), "{reads} reads of a registry that is {condition}");
            Ok(())
        })?;
    }
    Ok(())
}

#[test]
fn a_throttled_watch_waits_as_long_as_it_was_told() -> Result<()> {
    rehearse(async |stage| {
        stage.play(&format!("{WATCHED} \n agent registry is throttled")).await?;
        assert_eq!(stage.count("19999ms", is_read).await?, 0);
        assert_eq!(stage.count("3s", is_read).await?, 1);
        Ok(())
    })
}

#[test]
fn an_index_that_goes_back_starts_the_watch_over_with_a_check() -> Result<()> {
    rehearse(async |stage| {
        stage.play(&format!("{WATCHED} \n wait 1s")).await?;
        stage.world.network.change("agent", |agent| agent.catalog.rewind());
        stage.world.settle().await;
        let modes = stage.world.trace.take().into_iter().filter_map(|(_, event)| match event {
            Event::Read(_, mode) => Some(mode),
            _ => None,
        });
        assert_eq!(Vec::from_iter(modes), [Mode::After(0), Mode::Consistent, Mode::After(50)]);
        stage.play("ask web.service.consul every 1s for 20s => 0 A 192.0.2.1").await
    })
}

#[test]
fn an_index_of_zero_is_no_busy_loop_and_still_shows_changes() -> Result<()> {
    rehearse(async |stage| {
        stage
            .play(&format!("{WATCHED} \n agent registry is indexless \n wait 2s via agent x0..1"))
            .await?;
        assert_eq!(stage.count("10s", is_read).await?, 10);
        let change = "
            wait 500ms
            agent has web.service.consul 0 A 192.0.2.2
            wait 1s via agent
            ask web.service.consul => 0 A 192.0.2.2";
        stage.play(change).await
    })
}

#[test]
fn a_burst_of_changes_is_coalesced_and_its_last_is_not_lost() -> Result<()> {
    rehearse(async |stage| {
        stage.play(WATCHED).await?;
        let mut queries = 0;
        for host in 2..=201 {
            let change = format!("agent has web.service.consul 0 A 192.0.2.{host}");
            stage.perform(&change).await?;
            queries += stage.count("5ms", Event::is_query).await?;
        }
        assert!(queries <= 30, "{queries} queries for 200 changes");
        stage.play("wait 200ms via agent x0..3 \n ask web.service.consul => 0 A 192.0.2.201").await
    })
}

#[test]
fn a_consistent_read_that_differs_is_counted_and_ends_the_trust() -> Result<()> {
    rehearse(async |stage| {
        // DNS lags just as the watch does, so only the leader knows better.
        let script = "
            zone consul replica discovery watch=agent
            agent has web.service.consul 0 A 192.0.2.1
            replica has web.service.consul 0 A 192.0.2.1
            ask web.service.consul via replica => 0 A 192.0.2.1
            agent registry is frozen
            agent has web.service.consul 0 A 192.0.2.2
            ask web.service.consul every 1m for 9m via replica x9..45 => 0 A 192.0.2.1
            ask web.service.consul via replica => 0 A 192.0.2.1";
        stage.play(script).await?;
        assert_eq!(watches(stage).counts.get(WatchCount::Difference), 1);
        stage.perform("replica has web.service.consul 0 A 192.0.2.2").await?;
        stage.perform("agent registry is healthy").await?;
        stage.perform("wait 10s").await?;
        stage.play("ask web.service.consul => 0 A 192.0.2.2").await
    })
}

#[test]
fn a_pull_that_differs_is_counted() -> Result<()> {
    rehearse(async |stage| {
        let missed = "agent registry is frozen \n agent has web.service.consul 0 A 192.0.2.2";
        stage.play(&format!("{WATCHED} \n {missed}")).await?;
        stage.perform("wait 65s").await?;
        assert_eq!(watches(stage).counts.get(WatchCount::Difference), 1);
        Ok(())
    })
}

#[test]
fn an_idle_watch_ends_and_the_next_query_starts_it_again() -> Result<()> {
    rehearse(async |stage| {
        stage.play(&format!("{WATCHED} \n wait 302s via agent x5..10")).await?;
        assert_eq!(stage.count("10m", |event| is_read(event) || event.is_query()).await?, 0);
        stage.play("ask web.service.consul every 1s for 9s via agent => 0 A 192.0.2.1").await
    })
}

#[test]
fn watches_are_bounded_and_go_to_the_busiest_services() -> Result<()> {
    rehearse(async |stage| {
        stage.play("zone consul agent discovery watch=agent").await?;
        stage.play("agent has busy.service.consul 0 A 192.0.2.1").await?;
        for n in 0..200 {
            stage.ask(&format!("s{n}.service.consul")).await?;
        }
        let script = "
            ask busy.service.consul every 100ms for 500ms via agent x5 => 0 A 192.0.2.1
            ask busy.service.consul every 100ms for 5s via agent x1..49 => 0 A 192.0.2.1
            ask busy.service.consul every 100ms for 5s => 0 A 192.0.2.1";
        stage.play(script).await?;
        assert_eq!(stage.count("5s", is_read).await?, 128);
        Ok(())
    })
}

fn is_read(event: &Event) -> bool {
    matches!(event, Event::Read(..))
}

fn watches(stage: &Stage) -> std::sync::Arc<Watches> {
    stage.world.discovery.watches(&stage.world.resolver.routes().zones()[0]).unwrap()
}
