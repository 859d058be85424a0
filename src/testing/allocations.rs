//! How often answering a query calls the allocator.

use anyhow::Result;

use super::scenario::{Stage, rehearse};
use super::world::{Ask, loopback_client};

const CACHED: &str = "
    zone consul agent discovery
    zone . dns
    agent has web.service.consul 300 A 192.0.2.1 + 192.0.2.2 + 192.0.2.3 + 192.0.2.4
    agent has web.service.consul 300 SRV 1 80 n1.node.consul + 1 80 n2.node.consul
    agent has db.service.consul 300 CNAME db.example
    agent has a-name-that-is-much-longer-than-most-others.service.consul 300 A 192.0.2.5
    dns has db.example 300 A 192.0.2.6";

#[test]
fn a_hit_allocates_nothing() -> Result<()> {
    rehearse(async |stage| {
        stage.play(CACHED).await?;
        assert!(allocations(stage, "miss.example", 1)? > 0, "the allocator is not being counted");
        for query in [
            "web.service.consul",
            "web.service.consul +noedns",
            "web.service.consul +do +cookie",
            "web.service.consul SRV",
            "web.service.consul AAAA",
            "db.service.consul",
            "absent.service.consul",
            "a-name-that-is-much-longer-than-most-others.service.consul",
        ] {
            stage.ask(query).await?;
            stage.world.settle().await;
            // moka's upkeep can allocate. It runs once in 64 reads, and a hit has at most two reads.
            let upkeep = allocations(stage, query, 3200)?;
            assert!(upkeep <= 100, "{query}: {upkeep} allocations in 3,200 hits");
        }
        Ok(())
    })
}

/// The allocations of serving `query` so many `times` into one buffer, as a listener does.
fn allocations(stage: &Stage, query: &str, times: usize) -> Result<u64> {
    let (resolver, packet) = (&stage.world.resolver, query.parse::<Ask>()?.message.to_vec()?);
    let client = loopback_client(Some(1232));
    let mut reply = Vec::with_capacity(4096);
    let counted = allocation_counter::measure(|| {
        for _ in 0..times {
            reply.clear();
            resolver.serve(&packet, client, resolver.clock.now(), &mut reply);
        }
    });
    Ok(counted.count_total)
}
