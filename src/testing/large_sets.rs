//! Member sets on their way from upstream and to clients.

use std::collections::BTreeSet;

use anyhow::Result;

use super::scenario::{Stage, rehearse};
use super::world::{exchange, text};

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
fn without_tcp_the_members_that_came_over_udp_are_the_answer() -> Result<()> {
    for (habit, tcp) in [("cuts", "closed"), ("cuts", "filtered"), ("cuts with TC", "closed")] {
        rehearse(async |stage| {
            stage.play(&format!("zone consul agent discovery \n agent {habit}")).await?;
            register(stage, 240).await?;
            stage.play(&format!("agent tcp is {tcp}")).await?;
            assert_eq!(sections(stage, "web.consul +tcp").await?, (74, 0, false));
            // The failure of TCP is remembered, so the next client is not kept waiting for it.
            let again = stage.ask("web.consul +tcp").await?;
            assert!(again.wait.as_millis() <= 50 && !text::is_stale(&again.reply));
            stage.play("agent tcp is open").await?;
            assert_eq!(sections(stage, "web.consul +tcp").await?, (240, 0, false));
            stage.play("agent tcp is closed").await?;
            assert_eq!(sections(stage, "web.consul +tcp").await?, (74, 0, false));
            Ok(())
        })?;
    }
    Ok(())
}

#[test]
fn a_tcp_reply_with_tc_gives_the_members_that_it_has() -> Result<()> {
    rehearse(async |stage| {
        stage.play("zone consul agent \n agent tcp is truncating").await?;
        register(stage, 240).await?;
        assert_eq!(sections(stage, "web.consul +tcp").await?, (121, 0, false));
        Ok(())
    })
}

#[test]
fn a_truncated_reply_without_records_is_no_empty_answer() -> Result<()> {
    rehearse(async |stage| {
        stage.play("zone consul agent \n agent tcp is closed").await?;
        register(stage, 240).await?;
        stage.play("ask web.consul via agent, agent +tcp => SERVFAIL ede 23").await
    })
}

#[test]
fn upstreams_order_is_kept_for_prepared_queries_and_without_rotate() -> Result<()> {
    rehearse(async |stage| {
        let members = "30 A 192.0.2.3 + 192.0.2.1 + 192.0.2.2";
        let script = format!(
            "zone consul agent discovery
             zone sd dns rotate=false
             zone example dns
             agent has db.query.consul {members}
             dns has www.sd {members}, db.example 30 CNAME db.query.consul"
        );
        stage.play(&script).await?;
        for name in ["db.query.consul", "www.sd", "db.example"].repeat(6) {
            let answers = stage.ask(name).await?.reply.answers;
            let addresses = answers.iter().filter_map(|it| Some(it.data.ip_addr()?.to_string()));
            assert_eq!(
                Vec::from_iter(addresses),
                ["192.0.2.3", "192.0.2.1", "192.0.2.2"],
                "{name}"
            );
        }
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
