//! An upstream that is healthy, then slow, then silent, then back.

use std::fs;
use std::ops::Range;
use std::time::Duration;

use anyhow::Result;

use super::rig::Rig;
use super::scenario::{Cases, Change, Query, RATE, Run, SERVICES, USUAL_DELAY, for_each_ttl};
use crate::lineup::Lineup;
use crate::load::paced;
use crate::names::Kind;
use crate::options::Options;
use crate::report::Bound::AtMost;
use crate::report::format::{count, percent, time};
use crate::report::plot::{self, Band};
use crate::report::{Report, Table};
use crate::resolver::{Program, Resolver, Setup};
use crate::stats::share;

pub fn measure(options: &Options) -> Cases {
    for_each_ttl(&options.resolvers(Program::CACHES), play)
}

pub fn report(cases: &Cases, options: &Options, report: &mut Report) -> Result<()> {
    let mut columns = Vec::new();
    for (ttl, runs) in cases {
        report.add(tabulate(*ttl, runs))?;
        let points = runs.map(|run| run.queries.iter().map(|query| query.point).collect());
        columns.push((format!("TTL {ttl}"), points));
    }
    let svg = plot::draw(&columns, &PHASES.map(|(band, _)| band));
    let path = report.add_picture("Latency through the outage", "outage.svg", &svg)?;
    if options.publish_plot {
        fs::copy(path, concat!(env!("CARGO_MANIFEST_DIR"), "/docs/outage.svg"))?;
    }
    Ok(())
}

/// Each service's members change this often, in seconds, at a moment of its own.
const CHANGE_EVERY: f64 = 60.0;

// Each phase is at least as long as the TTL.
const HEALTHY: Range<f64> = 0.0..45.0;
const SLOW: Range<f64> = HEALTHY.end..75.0;
const SILENT: Range<f64> = SLOW.end..110.0;
const BACK: Range<f64> = SILENT.end..140.0;
const OUTAGE: Range<f64> = SLOW.start..SILENT.end;

const PHASES: [(Band, Option<Duration>); 4] = [
    (Band::new("healthy", HEALTHY, 0.05), USUAL_DELAY),
    (Band::new("slow", SLOW, 0.14), Some(Duration::from_secs(3))),
    (Band::new("silent", SILENT, 0.24), None),
    (Band::new("back", BACK, 0.05), USUAL_DELAY),
];

fn play(resolver: &Resolver, kind: Kind) -> Result<Run> {
    let rig = Rig::start(resolver, &Setup::RESILIENT)?;
    rig.upstream.set_delay(USUAL_DELAY);
    let changes = PHASES.map(|(band, delay)| (band.seconds.start, Change::Delay(delay)));
    Run::record(&rig.server, &rig.upstream, kind, BACK.end, changes)
}

fn tabulate(ttl: u32, runs: &Lineup<Run>) -> Table {
    let caption = format!(
        "{SERVICES} services that each change once a minute, and {RATE} queries a second. The \
         upstream is 200 ms away; it takes 3 s from {} s, is silent from {} s and is back from {} \
         s. A query fails on an error or after 5 s, and then ranks as the slowest.",
        SLOW.start, SILENT.start, BACK.start
    );
    let title = format!("Outage, TTL {ttl}");
    let mut table = Table::new(&title, caption);

    let mut shares = |label, phase: Range<f64>, test: fn(&Query) -> bool| {
        let figure = |run: &Run| share(run.during(phase.clone()), test);
        table.figures(label, runs, percent, figure)
    };
    let outdated = shares("Out of date, while healthy", HEALTHY, out_of_date);
    let failed = shares("Failed, while healthy", HEALTHY, Query::failed);
    shares("Failed, in the outage", OUTAGE, Query::failed);
    shares("Failed, once the upstream was back", BACK, Query::failed);
    // A resolver that answers nothing would meet the targets for known names and for being current.
    table.target(&format!("{title}: failed while healthy"), &failed, AtMost(0.0), percent);
    let label = "Failures for a name answered before";
    let failures = table.figures(label, runs, count, known_failures);
    table.target(&format!("{title}: known names failed"), &failures, AtMost(0.0), count);

    let mut latency = |label, phase: Range<f64>, rank| {
        table.figures(label, runs, time, |run| run.latencies(phase.clone()).percentile(rank))
    };
    latency("p50, healthy", HEALTHY, 50);
    latency("p99, healthy", HEALTHY, 99);
    latency("p50, in the outage", OUTAGE, 50);
    let p99 = latency("p99, in the outage", OUTAGE, 99);
    latency("… while slow", SLOW, 99);
    latency("… while silent", SILENT, 99);
    if ttl == 0 {
        table.target(&format!("{title}: p99"), &p99, AtMost(0.01), time);
        table.target(
            &format!("{title}: out of date while healthy"),
            &outdated,
            AtMost(0.0),
            percent,
        );
    } else {
        // A failure costs its client the whole timeout at worst, which keeps the ratio finite.
        let p99 = p99.map(|p99| p99.min(paced::TIMEOUT.as_secs_f64())).as_one_round();
        table.against_peer(&format!("{title}: p99"), &p99, Program::Unbound, AtMost(0.1));
    }

    let label = "Upstream queries";
    let queries = table.figures(label, runs, count, |run| run.upstream_queries as f64);
    table.against_baseline(label, &queries.as_one_round(), None);
    table.figures("Recovery to a fresh answer", runs, time, recovery);
    table
}

/// How many queries failed although their name had been answered before.
fn known_failures(run: &Run) -> f64 {
    let mut first_answer = [f64::INFINITY; SERVICES as usize];
    let mut failures = 0.0;
    for query in &run.queries {
        let first = &mut first_answer[query.service as usize];
        failures += f64::from(query.failed() && *first < query.point.at);
        *first = first.min(query.answered());
    }
    failures
}

fn recovery(run: &Run) -> f64 {
    let fresh = run.queries.iter().filter(|query| query.dated >= Some(BACK.start));
    fresh.map(Query::answered).fold(f64::INFINITY, f64::min) - BACK.start
}

/// Whether the service changed after the upstream gave the answer, and before the client asked.
fn out_of_date(query: &Query) -> bool {
    // The golden ratio scatters the moments evenly, among popular services too.
    let offset = f64::from(query.service + 1) * std::f64::consts::GOLDEN_RATIO;
    let version = |at: f64| (at / CHANGE_EVERY + offset).floor();
    query.dated.is_some_and(|dated| version(dated) < version(query.point.at))
}
