//! Which members are probed, and how often.

use anyhow::Result;

use super::scenario::rehearse;
use super::world::Event;

#[test]
fn with_probe_stale_members_are_probed_only_during_an_outage() -> Result<()> {
    rehearse(async |stage| {
        let healthy = "
            zone consul agent discovery probe=stale probe-ports=80
            agent has web.consul 0 A 192.0.2.1
            ask web.consul via agent => 0 A 192.0.2.1";
        stage.play(healthy).await?;
        assert_eq!(stage.count("10500ms", is_probe).await?, 0);
        stage.play("agent answers SERVFAIL \n abandon web.consul via agent").await?;
        assert_eq!(stage.count("10s", is_probe).await?, 10);
        stage.play("agent is healthy \n abandon web.consul via agent").await?;
        assert_eq!(stage.count("10s", is_probe).await?, 0);
        Ok(())
    })
}

#[test]
fn only_the_zones_own_members_are_probed_and_only_while_in_use() -> Result<()> {
    rehearse(async |stage| {
        let script = "
            zone sd dns probe=always probe-ports=80
            zone . other
            dns has web.sd 999 A 192.0.2.1, db.sd 999 CNAME db.example
            other has db.example 999 A 192.0.2.2
            ask web.sd via dns => 999 A 192.0.2.1
            ask db.sd via dns, other db.example => 999 CNAME db.example, 999 A 192.0.2.2
            wait 500ms";
        stage.play(script).await?;
        assert_eq!(stage.count("10s", is_probe).await?, 10);
        stage.play("at 301s").await?;
        assert_eq!(stage.count("1m", is_probe).await?, 0);
        Ok(())
    })
}

#[test]
fn a_large_fleet_is_probed_at_a_bounded_rate_and_none_is_passed_over() -> Result<()> {
    rehearse(async |stage| {
        let fleet = Vec::from_iter((0..1000).map(|n| format!("2001:db8::{n}")));
        stage.play("zone sd dns probe=always probe-ports=80").await?;
        stage.play(&format!("dns has web.sd 300 AAAA {}", fleet.join(" + "))).await?;
        stage.play("abandon web.sd AAAA via dns, dns +tcp \n wait 500ms").await?;
        assert_eq!(stage.count("2s", is_probe).await?, 2 * 500);
        stage.play("member [2001:db8::999]:80 is dead \n wait 5s").await?;
        assert_eq!(stage.ask("web.sd AAAA +tcp").await?.reply.answers.len(), 999);
        Ok(())
    })
}

fn is_probe(event: &Event) -> bool {
    matches!(event, Event::Probed(_))
}
