//! A host that starts with an empty cache while its upstream is silent. Another host of the fleet
//! had asked for most of the services before the outage.

use std::thread;
use std::time::Duration;

use anyhow::Result;

use super::scenario::{Cases, Query, RATE, Run, SERVICES, USUAL_DELAY, for_each_ttl, introduce};
use crate::names::Kind;
use crate::options::Options;
use crate::redis::Redis;
use crate::report::Bound::AtMost;
use crate::report::Table;
use crate::report::format::{count, percent, time};
use crate::resolver::{Program, Resolver, Server, Setup};
use crate::standin::Upstream;
use crate::stats::{Sample, share};

pub fn measure(options: &Options) -> Cases {
    let mut resolvers: Vec<_> = options.builds().iter().map(|b| b.variant(SHARING)).collect();
    resolvers.extend(options.resolvers(Program::CACHES));
    for_each_ttl(&resolvers, play)
}

pub fn tabulate(cases: &Cases) -> Table {
    let caption = format!(
        "One host asks for three in four of {SERVICES} services, and the upstream falls silent. A \
         second host then starts, and gets {RATE} queries a second for {SECONDS} s from the moment \
         its port is open. A query fails on an error or after 5 s, and then ranks as the slowest."
    );
    let mut table = Table::new("A host that starts in an outage", caption);
    for (ttl, runs) in cases {
        let label = format!("TTL {ttl}: failed, of names the fleet knew");
        let failed = table.figures(&label, runs, percent, |run| share(known(run), Query::failed));
        table.target(&format!("New host, {label}"), &failed.only(is_sharing), AtMost(0.0), percent);
        for rank in [50, 99] {
            table.figures(&format!("… p{rank}"), runs, time, |run| {
                Sample::of(known(run).map(|query| query.point.latency)).percentile(rank)
            });
        }
        let label = format!("TTL {ttl}: failed, of all names");
        table.figures(&label, runs, percent, |run| share(&run.queries, Query::failed));
        let label = format!("TTL {ttl}: upstream queries");
        table.figures(&label, runs, count, |run| run.upstream_queries as f64);
    }
    table
}

const SECONDS: f64 = 25.0;
const SHARING: &str = "with shared-cache";

fn play(resolver: &Resolver, kind: Kind) -> Result<Run> {
    let redis = is_sharing(resolver).then(Redis::start).transpose()?;
    let shared_cache = redis.as_ref().map(|redis| redis.address);
    let setup = Setup { shared_cache, ..Setup::RESILIENT };
    let upstream = Upstream::start()?;

    let old_host = Server::start(resolver, &setup, upstream.address)?;
    upstream.set_delay(USUAL_DELAY);
    let names = kind.in_order(0..SERVICES).filter(|name| is_known(name.number));
    introduce(&old_host, names.clone())?;
    if let Some(redis) = &redis {
        redis.await_names(names.count() as u32)?;
        // The sentinel may be one of those keys, so the last names may still be on their way.
        thread::sleep(Duration::from_secs(1));
    }
    // The old host is stopped so that only the new one's upstream queries are counted.
    drop(old_host);

    upstream.set_delay(None);
    let new_host = Server::start_in_outage(resolver, &setup, upstream.address)?;
    Run::record(&new_host, &upstream, kind, SECONDS, [])
}

fn is_sharing(resolver: &Resolver) -> bool {
    resolver.label.ends_with(SHARING)
}

fn is_known(service: u32) -> bool {
    service % 4 != 3
}

fn known(run: &Run) -> impl Iterator<Item = &Query> {
    run.queries.iter().filter(|query| is_known(query.service))
}
