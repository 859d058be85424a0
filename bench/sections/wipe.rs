//! An outage that looks like answers: the registry loses its data and denies every service but its
//! own, until they register again one by one.

use std::ops::Range;

use anyhow::Result;

use super::rig::Rig;
use super::scenario::{
    Cases, Change, Query, RATE, Run, SERVICES, USUAL_DELAY, for_each_ttl, introduce,
};
use crate::names::Kind;
use crate::options::Options;
use crate::report::Bound::AtMost;
use crate::report::Table;
use crate::report::format::{count, percent, time};
use crate::resolver::{Program, Resolver, Setup};
use crate::stats::share;

pub fn measure(options: &Options) -> Cases {
    for_each_ttl(&options.resolvers(Program::CACHES), play)
}

pub fn tabulate(cases: &Cases) -> Table {
    let caption = format!(
        "{SERVICES} services that have all been asked for, and {RATE} queries a second. The \
         registry is 200 ms away. From {} s it says NXDOMAIN, with TTL 0, for every service but \
         `consul`. They return one by one from {} s to {} s, and the run ends at {} s. A query has \
         lost its answer if it gets no address.",
        WIPED.start, REFILLING.start, REFILLING.end, WHOLE.end
    );
    let mut table = Table::new("Outage by a wipe", caption);
    for (ttl, runs) in cases {
        let label = |text| format!("TTL {ttl}: {text}");
        let mut lost = |label: &str, phase: Range<f64>| {
            table.figures(label, runs, percent, |run| {
                share(run.during(phase.clone()), Query::failed)
            })
        };
        let in_all = lost(&label("lost their answer, from the wipe on"), WIPED.start..WHOLE.end);
        lost("… while wiped", WIPED);
        lost("… while refilling", REFILLING);
        lost("… once refilled", WHOLE);
        table.target(&format!("Wipe, {}", label("answers lost")), &in_all, AtMost(0.0), percent);
        table.figures(&label("p99, while wiped"), runs, time, |run| {
            run.latencies(WIPED).percentile(99)
        });
        table.figures(&label("upstream queries"), runs, count, |run| run.upstream_queries as f64);
    }
    table
}

// In seconds. The wipe is longer than the TTL, so no cache outlasts it with fresh entries.
const WIPED: Range<f64> = 20.0..65.0;
const REFILLING: Range<f64> = WIPED.end..85.0;
const WHOLE: Range<f64> = REFILLING.end..105.0;

fn play(resolver: &Resolver, kind: Kind) -> Result<Run> {
    let rig = Rig::start(resolver, &Setup::RESILIENT)?;
    rig.upstream.set_delay(USUAL_DELAY);
    introduce(&rig.server, kind.in_order(0..SERVICES))?;

    // The most popular services have the lowest numbers, and are the last to return.
    let interval = (REFILLING.end - REFILLING.start) / f64::from(SERVICES);
    let refill = (0..SERVICES)
        .rev()
        .map(|missing| (REFILLING.end - interval * f64::from(missing + 1), Change::Wiped(missing)));
    let changes = [(WIPED.start, Change::Wiped(SERVICES))].into_iter().chain(refill);
    Run::record(&rig.server, &rig.upstream, kind, WHOLE.end, changes)
}
