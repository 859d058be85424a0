//! An upstream that is healthy, then slow, then silent, then back.

use std::fs;
use std::ops::Range;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use rand::SeedableRng;
use rand::distr::Distribution;
use rand::distr::weighted::WeightedIndex;
use rand::rngs::SmallRng;

use super::rig::Rig;
use crate::lineup::{Lineup, at_once};
use crate::load::check;
use crate::load::paced::{self, Exchange, Wait};
use crate::names::{Kind, Name};
use crate::options::Options;
use crate::report::Bound::AtMost;
use crate::report::format::{count, percent, time};
use crate::report::plot::{self, Band, Point};
use crate::report::{Report, Table};
use crate::resolver::{Program, Resolver, Setup};
use crate::standin::date_of;
use crate::stats::{Sample, share};

pub fn run(options: &Options, report: &mut Report) -> Result<()> {
    let cases = at_once(&[Kind::Dated, Kind::DatedUncached], |&kind| {
        let runs = Lineup::at_once(options.resolvers(Program::CACHES), |r| measure(r, kind));
        (format!("TTL {}", kind.ttl()), runs)
    });
    let mut columns = Vec::new();
    for (ttl, runs) in cases {
        report.add(tabulate(&ttl, &runs))?;
        columns.push((ttl, runs.map(Run::points)));
    }
    let svg = plot::draw(&columns, &PHASES.map(|(band, _)| band));
    let path = report.add_picture("Latency through the outage", "outage.svg", &svg)?;
    if options.publish_plot {
        fs::copy(path, concat!(env!("CARGO_MANIFEST_DIR"), "/docs/outage.svg"))?;
    }
    Ok(())
}

const SERVICES: u32 = 200;
const RATE: u32 = 100;
/// Each service's members change this often, in seconds, at a moment of its own.
const CHANGE_EVERY: f64 = 60.0;

// Each phase is at least as long as the TTL.
const HEALTHY: Range<f64> = 0.0..45.0;
const SLOW: Range<f64> = HEALTHY.end..75.0;
const SILENT: Range<f64> = SLOW.end..110.0;
const BACK: Range<f64> = SILENT.end..140.0;
const OUTAGE: Range<f64> = SLOW.start..SILENT.end;

const USUAL_DELAY: Option<Duration> = Some(Duration::from_millis(200));
const PHASES: [(Band, Option<Duration>); 4] = [
    (Band::new("healthy", HEALTHY, 0.05), USUAL_DELAY),
    (Band::new("slow", SLOW, 0.14), Some(Duration::from_secs(3))),
    (Band::new("silent", SILENT, 0.24), None),
    (Band::new("back", BACK, 0.05), USUAL_DELAY),
];

struct Run {
    queries: Vec<Query>,
    forwarded: u64,
}

/// Times are in seconds from the start of the run.
struct Query {
    service: u32,
    point: Point,
    /// When the upstream gave the answer that the client got.
    dated: Option<f64>,
}

fn measure(resolver: &Resolver, kind: Kind) -> Result<Run> {
    let rig = Rig::start(resolver, &Setup::RESILIENT)?;
    // Zipf's law, and one seed, so that every resolver hears the same questions.
    let popularity = WeightedIndex::new((1..=SERVICES).map(|rank| 1.0 / f64::from(rank)))?;
    let names =
        popularity.sample_iter(SmallRng::seed_from_u64(0)).map(|rank| kind.name(rank as u32));
    let queries =
        names.map(|name| (name, name.query().to_vec())).take(BACK.end as usize * RATE as usize);

    let before = rig.upstream.queries();
    rig.upstream.set_delay(USUAL_DELAY);
    let started = Instant::now();
    let exchanges = thread::scope(|scope| {
        scope.spawn(|| {
            for (band, delay) in PHASES {
                let start = Duration::from_secs_f64(band.seconds.start);
                thread::sleep(start.saturating_sub(started.elapsed()));
                rig.upstream.set_delay(delay);
            }
        });
        paced::run(rig.server.address, RATE, Wait::Sleep, queries)
    })?;
    let queries =
        exchanges.iter().map(|exchange| Query::new(exchange, started, rig.upstream.started()));
    Ok(Run { queries: queries.collect(), forwarded: rig.upstream.queries() - before })
}

fn tabulate(ttl: &str, runs: &Lineup<Run>) -> Table {
    let caption = format!(
        "{SERVICES} services that each change once a minute, and {RATE} queries a second. The \
         upstream is 200 ms away; it takes 3 s from {} s, is silent from {} s and is back from {} \
         s. A query fails on an error or after 5 s, and then ranks as the slowest.",
        SLOW.start, SILENT.start, BACK.start
    );
    let title = format!("Outage, {ttl}");
    let mut table = Table::new(&title, caption);

    let mut shares = |label, phase: Range<f64>, test: fn(&Query) -> bool| {
        let figure = |run: &Run| share(run.during(phase.clone()), test);
        table.figures(label, runs, percent, figure)
    };
    shares("Out of date, while healthy", HEALTHY, Query::out_of_date);
    shares("Failed, in the outage", OUTAGE, Query::failed);
    shares("Failed, once the upstream was back", BACK, Query::failed);
    let label = "Failures for a name answered before";
    let known_failures = table.figures(label, runs, count, Run::known_failures);
    table.target(&format!("{title}: known names failed"), &known_failures, AtMost(0.0), count);

    let mut latency = |label, phase: Range<f64>, rank| {
        table.figures(label, runs, time, |run| {
            let latencies = run.during(phase.clone()).map(|query| query.point.latency);
            Sample::of(latencies).percentile(rank)
        })
    };
    latency("p50, healthy", HEALTHY, 50);
    latency("p99, healthy", HEALTHY, 99);
    latency("p50, in the outage", OUTAGE, 50);
    let p99 = latency("p99, in the outage", OUTAGE, 99);
    latency("… while slow", SLOW, 99);
    latency("… while silent", SILENT, 99);
    // A failure costs its client the whole timeout at worst, which keeps the ratio finite.
    let p99 = p99.map(|p99| p99.min(paced::TIMEOUT.as_secs_f64()));
    table.against_peer(&format!("{title}: p99"), &p99, Program::Unbound, AtMost(0.1));

    table.figures("Upstream queries", runs, count, |run| run.forwarded as f64);
    table.figures("Recovery to a fresh answer", runs, time, Run::recovery);
    table
}

impl Run {
    fn points(&self) -> Vec<Point> {
        self.queries.iter().map(|query| query.point).collect()
    }

    fn during(&self, phase: Range<f64>) -> impl Iterator<Item = &Query> {
        self.queries.iter().filter(move |query| phase.contains(&query.point.at))
    }

    fn known_failures(&self) -> f64 {
        let mut first_answer = [f64::INFINITY; SERVICES as usize];
        let mut failures = 0.0;
        for query in &self.queries {
            let first = &mut first_answer[query.service as usize];
            failures += f64::from(query.failed() && *first < query.point.at);
            *first = first.min(query.answered());
        }
        failures
    }

    fn recovery(&self) -> f64 {
        let fresh = self.queries.iter().filter(|query| query.dated >= Some(BACK.start));
        fresh.map(Query::answered).fold(f64::INFINITY, f64::min) - BACK.start
    }
}

impl Query {
    fn new(exchange: &Exchange<Name>, started: Instant, upstream_started: Instant) -> Self {
        let seconds = |instant: Instant| (instant - started).as_secs_f64();
        let answer = exchange.reply.as_ref().and_then(|reply| {
            check::header(exchange.asked, &reply.wire).ok()?;
            let address = *check::addresses(&reply.wire).ok()?.first()?;
            Some((reply.latency.as_secs_f64(), seconds(upstream_started + date_of(address))))
        });
        let (latency, dated) = answer.unzip();
        let point = Point { at: seconds(exchange.sent), latency: latency.unwrap_or(f64::INFINITY) };
        Self { service: exchange.asked.number, point, dated }
    }

    fn failed(&self) -> bool {
        self.dated.is_none()
    }

    fn answered(&self) -> f64 {
        self.point.at + self.point.latency
    }

    /// Whether the service changed after the upstream gave the answer, and before the client asked.
    fn out_of_date(&self) -> bool {
        // The golden ratio scatters the moments evenly, among popular services too.
        let offset = f64::from(self.service + 1) * std::f64::consts::GOLDEN_RATIO;
        let version = |at: f64| (at / CHANGE_EVERY + offset).floor();
        self.dated.is_some_and(|dated| version(dated) < version(self.point.at))
    }
}
