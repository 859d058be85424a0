//! What the wipe guard costs the registry.

use anyhow::Result;

use super::floods::{flood, populate};
use super::scenario::{Stage, rehearse};
use super::world::Event;

const REGISTRY: &str = "
    zone consul agent discovery
    agent has consul.service.consul 0 A 192.0.2.250
    agent denies with SOA 0 0
    wait 1s";

#[test]
fn denials_that_replace_nothing_are_not_checked() -> Result<()> {
    rehearse(async |stage| {
        stage.play(REGISTRY).await?;
        populate(stage, 10, 0).await?;
        flood(stage, "example.com.service.consul", 500).await?;
        assert_eq!(sends(stage), 500);
        Ok(())
    })
}

#[test]
fn a_flood_of_denials_in_a_wipe_shares_one_check_a_second() -> Result<()> {
    rehearse(async |stage| {
        stage.play(REGISTRY).await?;
        populate(stage, 200, 0).await?;
        stage.play("wait 1s \n agent registry wipes").await?;
        for _ in 0..20 {
            flood(stage, "consul", 200).await?;
            stage.perform("wait 500ms").await?;
        }
        // A check is the sentinel and four witnesses.
        assert_eq!(sends(stage), 20 * 200 + 10 * 5);
        Ok(())
    })
}

#[test]
fn many_real_removals_in_a_row_share_five_checks_a_second() -> Result<()> {
    rehearse(async |stage| {
        stage.play(REGISTRY).await?;
        populate(stage, 1000, 0).await?;
        stage.play("wait 1s").await?;
        for n in 0..200 {
            stage.perform(&format!("agent lacks n{n}.consul")).await?;
            assert!(stage.ask(&format!("n{n}.consul")).await?.reply.answers.is_empty());
            stage.perform("wait 10ms").await?;
        }
        let is_check =
            |event: &Event| matches!(event, Event::Sent(it) if it.message.edns.is_none());
        let checks = stage.times_of(is_check).len();
        assert!((4 + 10..=(4 + 10) * 5).contains(&checks), "{checks} queries");
        Ok(())
    })
}

/// Every query since the last step, the routine ones included.
fn sends(stage: &Stage) -> usize {
    stage.times_of(|event| matches!(event, Event::Sent(_))).len()
}
