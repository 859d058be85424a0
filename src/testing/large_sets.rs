//! Member sets on their way from upstream and to clients.

use std::collections::BTreeSet;

use anyhow::Result;

use super::scenario::{Stage, rehearse};
use super::world::exchange;

#[test]
fn a_set_that_consul_cuts_silently_is_cached_whole() -> Result<()> {
    rehearse(async |stage| {
        stage.play("zone consul agent discovery \n agent cuts").await?;
        register(stage, 240).await?;
        stage.play("abandon web.consul via agent, agent +tcp").await?;
        stage.play("abandon web.consul SRV via agent, agent +tcp").await?;
        for change in ["agent is healthy", "agent answers SERVFAIL"] {
            stage.play(change).await?;
            assert_eq!(sections(stage, "web.consul +tcp").await?, (240, 0, false));
            assert_eq!(sections(stage, "web.consul SRV +tcp").await?, (240, 240, false));
        }
        Ok(())
    })
}

#[test]
fn a_set_is_asked_for_over_tcp_only_while_it_is_large() -> Result<()> {
    rehearse(async |stage| {
        stage.play("zone consul agent discovery \n agent cuts").await?;
        register(stage, 240).await?;
        stage.play("abandon web.consul via agent, agent +tcp").await?;
        register(stage, 5).await?;
        stage.play("abandon web.consul via agent +tcp \n abandon web.consul via agent").await
    })
}

#[test]
fn a_large_set_that_fails_over_tcp_is_tried_over_udp_again() -> Result<()> {
    rehearse(async |stage| {
        stage.play("zone consul agent discovery \n agent cuts").await?;
        register(stage, 240).await?;
        stage.play("abandon web.consul via agent, agent +tcp").await?;
        stage.play("agent answers SERVFAIL \n abandon web.consul via agent +tcp").await?;
        stage.play("wait 2s \n abandon web.consul via agent").await
    })
}

#[test]
fn a_reply_with_tc_is_asked_for_again_over_tcp() -> Result<()> {
    rehearse(async |stage| {
        stage.play("zone consul agent min-ttl=30").await?;
        register(stage, 100).await?;
        stage.play("abandon web.consul via agent, agent +tcp").await?;
        assert_eq!(sections(stage, "web.consul +tcp +norec").await?, (100, 0, false));
        Ok(())
    })
}

#[test]
fn optional_records_go_first_and_then_tc_is_set_with_what_fits() -> Result<()> {
    rehearse(async |stage| {
        stage.play("zone consul agent").await?;
        register(stage, 12).await?;
        assert_eq!(sections(stage, "web.consul SRV").await?, (12, 12, false));
        assert_eq!(sections(stage, "web.consul SRV +noedns").await?, (12, 0, false));
        register(stage, 100).await?;
        // 512 bytes, less 28 for the header and the question, hold 30 records of 16.
        assert_eq!(sections(stage, "web.consul +noedns").await?, (30, 0, true));
        Ok(())
    })
}

#[test]
fn truncation_leaves_no_lone_alias() -> Result<()> {
    rehearse(async |stage| {
        let blob = "ab".repeat(500);
        let script = format!(
            "zone sd dns
             dns has www.sd 30 CNAME host.sd, host.sd 30 TYPE65280 {blob}
             ask www.sd TYPE65280 via dns => 30 CNAME host.sd, 30 TYPE65280 {blob}
             ask www.sd TYPE65280 +noedns => tc"
        );
        stage.play(&script).await
    })
}

#[test]
fn members_come_first_in_turn() -> Result<()> {
    rehearse(async |stage| {
        stage.play("zone consul agent min-ttl=30").await?;
        register(stage, 12).await?;
        for query in ["web.consul", "web.consul SRV"] {
            let mut firsts = BTreeSet::new();
            for _ in 0..12 {
                firsts.insert(stage.ask(query).await?.reply.answers[0].data.to_string());
            }
            assert_eq!(firsts.len(), 12, "{query}");
        }
        Ok(())
    })
}

#[test]
fn questions_asked_in_turn_each_see_every_member_first() -> Result<()> {
    rehearse(async |stage| {
        stage.play("zone consul agent min-ttl=30").await?;
        register(stage, 2).await?;
        let mut firsts = BTreeSet::new();
        for _ in 0..40 {
            for query in ["web.consul", "web.consul +tcp", "web.consul SRV", "web.consul SRV +tcp"]
            {
                firsts.insert((query, stage.ask(query).await?.reply.answers[0].data.to_string()));
            }
        }
        assert_eq!(firsts.len(), 8);
        Ok(())
    })
}

#[test]
fn a_reply_that_comes_back_as_a_query_gets_none() -> Result<()> {
    rehearse(async |stage| {
        stage.play("zone consul agent").await?;
        register(stage, 1).await?;
        let reply = stage.ask("web.consul").await?.reply.to_vec()?;
        assert!(exchange(&stage.world.resolver, &reply, false).await.is_empty());
        Ok(())
    })
}

/// Gives `web.consul` this many members, as addresses and as SRV records.
async fn register(stage: &mut Stage, members: u8) -> Result<()> {
    let member = |n| {
        let (node, address) = (format!("n{n}.consul"), format!("0 A 192.0.2.{n}"));
        format!("web.consul {address}, web.consul 0 SRV 1 80 {node}, {node} {address}")
    };
    stage.play(&format!("agent has {}", Vec::from_iter((0..members).map(member)).join(", "))).await
}

/// How many answers and additional records a reply has, and whether TC is set.
async fn sections(stage: &mut Stage, query: &str) -> Result<(usize, usize, bool)> {
    let reply = stage.ask(query).await?.reply;
    Ok((reply.answers.len(), reply.additionals.len(), reply.metadata.truncation))
}
