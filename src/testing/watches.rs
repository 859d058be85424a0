//! What watches ask of the registry, and which services get one.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use futures_util::future::join_all;

use super::scenario::{Stage, rehearse};
use super::world::Event;
use crate::discovery::consul::api::Mode;
use crate::discovery::watch::{Evidence, WatchCount, Watches};
use crate::refresh::{DenialEvidence, WatchEvidence};
use crate::wire::Name;
use DenialEvidence::{IndexWentBack, ListsMembers, SawRemoval, Unknown};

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
            ask WEB.service.consul AAAA => 5 SOA
            ask v1.web.service.consul via agent, agent AAAA => 0 A 192.0.2.1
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
        assert_eq!(watches(stage).shared.counts.get(WatchCount::Difference), 1);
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
        assert_eq!(watches(stage).shared.counts.get(WatchCount::Difference), 1);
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

#[test]
fn an_index_that_fell_while_the_watch_was_broken_is_noticed() -> Result<()> {
    rehearse(async |stage| {
        stage.play(&format!("{WATCHED} \n agent registry is failing")).await?;
        stage.play("agent registry rewinds \n agent registry is healthy").await?;
        let is_audit = |event: &Event| matches!(event, Event::Read(_, Mode::Consistent));
        assert_eq!(stage.count("3s", is_audit).await?, 1);
        Ok(())
    })
}

#[test]
fn a_token_that_may_read_nothing_is_not_live_and_leases_no_denial() -> Result<()> {
    rehearse(async |stage| {
        let script = "
            zone consul agent discovery watch=agent
            agent registry is hidden
            ask web.service.consul via agent => NXDOMAIN 5 SOA
            wait 6s
            ask web.service.consul via agent => NXDOMAIN 5 SOA";
        stage.play(script).await?;
        assert!(failure(stage).is_some_and(|cause| cause.contains("may not read")));
        stage.perform("agent registry is healthy").await?;
        stage.perform("wait 15s").await?;
        assert_eq!(failure(stage), None);
        Ok(())
    })
}

#[test]
fn empty_services_share_one_read_of_consul_itself() -> Result<()> {
    rehearse(async |stage| {
        stage.play("zone consul agent discovery watch=agent \n wait 1s").await?;
        for n in 0..20 {
            stage.ask(&format!("s{n}.service.consul")).await?;
        }
        let is_of_consul =
            |event: &Event| matches!(event, Event::Read(name, _) if name == "consul");
        assert_eq!(stage.count("59s", is_of_consul).await?, 6);
        Ok(())
    })
}

#[test]
fn a_watch_that_never_saw_the_members_that_dns_lists_is_not_live() -> Result<()> {
    rehearse(async |stage| {
        stage.play("zone consul replica discovery watch=agent").await?;
        stage.play("replica has web.service.consul 0 A 192.0.2.1").await?;
        stage.ask("web.service.consul").await?;
        stage.perform("wait 1m").await?;
        assert!(failure(stage).is_some_and(|cause| cause.contains("does not see")));
        assert_eq!(check(stage).await, Unknown);
        Ok(())
    })
}

#[test]
fn a_denial_is_checked_against_the_registry_as_it_is_now() -> Result<()> {
    for (steps, expected) in [
        ("", ListsMembers),
        ("agent lacks web.service.consul", SawRemoval),
        ("agent registry is frozen, agent lacks web.service.consul", SawRemoval),
        ("agent registry wipes", IndexWentBack),
        ("agent registry is hidden", IndexWentBack),
        ("agent registry is failing", Unknown),
        ("agent registry is silent", Unknown),
        ("agent registry is failing, agent registry is healthy", ListsMembers),
        (
            "agent registry is failing, agent registry wipes, agent registry is healthy",
            IndexWentBack,
        ),
    ] {
        rehearse(async |stage| {
            // DNS is kept out of it, so that no refresh makes a check of its own.
            stage.play(&format!("{WATCHED} \n wait 1s \n agent answers SERVFAIL")).await?;
            for step in steps.split_terminator(", ") {
                stage.perform(step).await?;
            }
            assert_eq!(check(stage).await, expected, "after {steps:?}");
            Ok(())
        })?;
    }
    Ok(())
}

#[test]
fn checks_share_their_reads_and_are_bounded_in_rate() -> Result<()> {
    let is_check = |event: &Event| matches!(event, Event::Read(_, Mode::Consistent));
    for (condition, most) in [("healthy", 60), ("failing", 11), ("throttled", 0)] {
        rehearse(async |stage| {
            stage.play(&format!("{WATCHED} \n agent registry is {condition}")).await?;
            join_all((0..100).map(|_| check(stage))).await;
            assert_eq!(stage.times_of(is_check).len(), most.min(1), "{condition}");
            let end = stage.world.trace.now() + Duration::from_secs(10);
            while stage.world.trace.now() < end {
                check(stage).await;
                tokio::time::sleep(Duration::from_millis(5)).await;
            }
            let reads = stage.times_of(is_check).len();
            assert!(reads <= most, "{reads} reads of a registry that is {condition}");
            Ok(())
        })?;
    }
    Ok(())
}

#[test]
fn a_loss_lasts_until_the_registry_begins_to_refill() -> Result<()> {
    rehearse(async |stage| {
        stage.play(&format!("{WATCHED} \n agent has db.service.consul 0 A 192.0.2.9")).await?;
        stage.ask("db.service.consul").await?;
        for step in ["wait 1s", "agent answers SERVFAIL", "agent registry wipes", "wait 4m"] {
            stage.perform(step).await?;
        }
        assert_eq!(check(stage).await, IndexWentBack);
        stage.perform("agent has db.service.consul 0 A 192.0.2.9").await?;
        stage.perform("wait 6s").await?;
        assert_eq!(check(stage).await, Unknown);
        Ok(())
    })
}

#[test]
fn only_a_working_watch_judges_an_entry_and_a_lost_leader_is_told() -> Result<()> {
    rehearse(async |stage| {
        stage.play(&format!("{WATCHED} \n agent answers SERVFAIL")).await?;
        let zone = stage.world.resolver.routes().zones()[0].clone();
        let entry =
            zone.store.entries_of(web().view()).find(|entry| entry.lists_members()).unwrap();
        for (step, agrees, no_leader) in [
            ("wait 1s", Some(true), false),
            ("agent registry is leaderless", None, true),
            ("agent registry is cut-off", None, true),
            ("agent registry is healthy", Some(true), false),
            ("agent lacks web.service.consul", Some(false), false),
            ("agent registry is forbidden", None, false),
        ] {
            stage.perform(step).await?;
            stage.perform("wait 1s").await?;
            let evidence = evidence(stage);
            assert_eq!(
                (evidence.agrees(&web(), &entry), evidence.has_no_leader(&web())),
                (agrees, no_leader),
                "{step}"
            );
        }
        Ok(())
    })
}

#[test]
fn a_denial_of_a_name_with_no_watch_costs_no_read() -> Result<()> {
    rehearse(async |stage| {
        stage.play(WATCHED).await?;
        let unwatched = "db.service.consul".parse().unwrap();
        assert_eq!(evidence(stage).check_denial(&unwatched).await, Unknown);
        assert_eq!(stage.times_of(is_read).len(), 0);
        Ok(())
    })
}

/// Reads of `consul` itself are left out.
fn is_read(event: &Event) -> bool {
    matches!(event, Event::Read(name, _) if name != "consul")
}

async fn check(stage: &Stage) -> DenialEvidence {
    evidence(stage).check_denial(&web()).await
}

fn evidence(stage: &Stage) -> Evidence {
    Evidence(Arc::downgrade(&watches(stage)))
}

fn web() -> Name {
    "web.service.consul".parse().unwrap()
}

fn failure(stage: &Stage) -> Option<String> {
    watches(stage).states(stage.world.resolver.clock.now()).remove(0).failure
}

fn watches(stage: &Stage) -> Arc<Watches> {
    stage.world.discovery.watches(&stage.world.resolver.routes().zones()[0]).unwrap()
}
