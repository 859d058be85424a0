//! The bounds on work that no client waits for, each tried past its value, and most at ten times it.

use std::ops::Range;

use anyhow::Result;
use hickory_proto::op::ResponseCode::NXDomain;

use super::floods::{flood, populate};
use super::scenario::{Stage, rehearse};
use super::world::Event;
use crate::refresh::{Cause, Shed};

const DEAD_MEMBER: &str = "
    zone consul agent discovery probe=always probe-ports=80
    agent has web.consul 300 A 192.0.2.101 + 192.0.2.102
    member 192.0.2.102:80 is dead
    abandon web.consul via agent
    wait 5s
    ask web.consul => 1..300 A 192.0.2.101";

#[test]
fn names_past_those_kept_warm_are_refreshed_when_asked() -> Result<()> {
    const LIMIT: usize = 64;
    rehearse(async |stage| {
        stage.play("set cache-size=128KiB \n zone consul agent discovery").await?;
        populate(stage, 10 * LIMIT, 30).await?;
        assert_eq!(shed(stage, Shed::KeepWarm), 9 * LIMIT);
        assert!(stage.count("29s", Event::is_query).await? <= LIMIT);
        stage.play("at 31s").await?;
        for n in 0..10 * LIMIT {
            let reply = stage.ask(&format!("n{n}.consul")).await?.reply;
            assert!(matches!(&reply.answers[..], [fresh] if fresh.ttl > 1), "{reply}");
        }
        Ok(())
    })
}

#[test]
fn a_flood_of_services_takes_no_busy_watch_and_leaves_room_for_the_next() -> Result<()> {
    const LIMIT: usize = 2048;
    rehearse(async |stage| {
        let before = "
            zone consul agent discovery watch=agent
            agent has old.service.consul 0 A 192.0.2.1, new.service.consul 0 A 192.0.2.2
            ask old.service.consul via agent => 0 A 192.0.2.1";
        stage.play(before).await?;
        for datacenter in 0..20 {
            flood(stage, &format!("service.dc{datacenter}.consul"), LIMIT / 2).await?;
            stage.perform("wait 200ms").await?;
            stage.play("ask old.service.consul => 0 A 192.0.2.1").await?;
        }
        assert!(shed(stage, Shed::Watch) >= 9 * LIMIT);
        let after = "
            ask new.service.consul every 100ms for 5s via agent x1..49 => 0 A 192.0.2.2
            ask new.service.consul => 0 A 192.0.2.2";
        stage.play(after).await
    })
}

#[test]
fn the_refreshes_of_watches_leave_room_for_misses() -> Result<()> {
    const LIMIT: usize = 1024;
    rehearse(async |stage| {
        stage.play("zone consul replica discovery watch=agent \n wait 1s").await?;
        for service in 0..40 {
            flood(stage, &format!("s{service}.service.consul"), 64).await?;
        }
        stage.play("wait 1s \n replica takes 300ms").await?;
        let records = Vec::from_iter((0..40).map(|n| format!("s{n}.service.consul 0 A 192.0.2.1")));
        stage.perform(&format!("agent has {}", records.join(", "))).await?;
        stage.perform("wait 100ms").await?;
        let zone = stage.world.resolver.routes().zones()[0].clone();
        assert_eq!(zone.refresher.in_flight(), LIMIT);
        assert_eq!(stage.ask("new.node.consul").await?.reply.response_code, NXDomain);
        // Those that found no room follow.
        stage.perform("wait 3s").await?;
        assert!(zone.refresher.stats.refreshes.get(Cause::Discovery) >= 40 * 64);
        Ok(())
    })
}

#[test]
fn a_flood_of_names_to_probe_brings_no_dead_member_back() -> Result<()> {
    const LIMIT: usize = 1024;
    rehearse(async |stage| {
        stage.play(DEAD_MEMBER).await?;
        populate(stage, 10 * LIMIT, 300).await?;
        // Each name is stored twice, for A and for AAAA.
        assert_eq!(shed(stage, Shed::Probe), 2 * (9 * LIMIT + 1));
        stage.play("wait 15s \n ask web.consul => 1..300 A 192.0.2.101").await
    })
}

#[test]
fn a_flood_of_members_to_probe_brings_no_dead_member_back() -> Result<()> {
    const LIMIT: usize = 8192;
    rehearse(async |stage| {
        stage.play(DEAD_MEMBER).await?;
        register_fleets(stage, 0..1, LIMIT).await?;
        // The lowest address would be the first of the newcomers to be probed.
        let past_the_members = "
            agent has db.consul 300 A 192.0.2.1 + 192.0.2.102
            abandon db.consul via agent, agent AAAA";
        stage.play(past_the_members).await?;
        register_fleets(stage, 1..10, LIMIT).await?;
        let past_the_listings = "
            agent has api.consul 300 A 192.0.2.101 + 192.0.2.102
            abandon api.consul via agent, agent AAAA";
        stage.play(past_the_listings).await?;

        let lowest = "192.0.2.1:80".parse()?;
        let is_lowest = |event: &Event| matches!(event, Event::Probed(at) if *at == lowest);
        assert_eq!(stage.count("2s", is_lowest).await?, 0);
        let after = "
            ask web.consul => 1..300 A 192.0.2.101
            ask db.consul => 1..300 A 192.0.2.1
            ask api.consul => 1..300 A 192.0.2.101 + 192.0.2.102";
        stage.play(after).await
    })
}

/// Has the resolver learn `size` members of each fleet, in sets that fit a message.
async fn register_fleets(stage: &mut Stage, fleets: Range<usize>, size: usize) -> Result<()> {
    for set in fleets.start * 8..fleets.end * 8 {
        let members = Vec::from_iter((0..size / 8).map(|n| format!("2001:db8::{set}:{n}")));
        stage.play(&format!("agent has s{set}.consul 300 AAAA {}", members.join(" + "))).await?;
        stage.ask(&format!("s{set}.consul AAAA")).await?;
        stage.perform("wait 1ms").await?;
    }
    Ok(())
}

fn shed(stage: &Stage, limit: Shed) -> usize {
    stage.world.resolver.routes().zones()[0].stats.shed.get(limit) as usize
}
