//! What the outage, the wipe and the new host have in common: clients that ask steadily for 200
//! services, while the upstream changes on a schedule.

use std::ops::Range;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use rand::SeedableRng;
use rand::distr::Distribution;
use rand::distr::weighted::WeightedIndex;
use rand::rngs::SmallRng;

use crate::lineup::{Lineup, at_once};
use crate::load::check;
use crate::load::paced::{self, Exchange, Wait};
use crate::names::{Kind, Name};
use crate::report::plot::Point;
use crate::resolver::{Resolver, Server};
use crate::standin::{Upstream, date_of};
use crate::stats::Sample;

pub const SERVICES: u32 = 200;
/// Queries a second.
pub const RATE: u32 = 100;
/// How long a healthy upstream takes.
pub const USUAL_DELAY: Option<Duration> = Some(Duration::from_millis(200));

/// Every resolver's run, for each TTL.
pub type Cases = Vec<(u32, Lineup<Run>)>;

/// Plays a scenario with TTL 30 and with TTL 0, for all of `resolvers` at once.
pub fn for_each_ttl(
    resolvers: &[Resolver],
    play: impl Fn(&Resolver, Kind) -> Result<Run> + Sync,
) -> Cases {
    at_once(&[Kind::Dated, Kind::DatedUncached], |&kind| {
        (kind.ttl(), Lineup::at_once(resolvers.to_vec(), |resolver| play(resolver, kind)))
    })
}

/// Something that happens to the upstream.
pub enum Change {
    /// See [`Upstream::set_delay`].
    Delay(Option<Duration>),
    /// See [`Upstream::set_wiped`].
    Wiped(u32),
}

pub struct Run {
    pub queries: Vec<Query>,
    pub upstream_queries: u64,
}

/// Times are in seconds from the start of the run.
pub struct Query {
    pub service: u32,
    pub point: Point,
    /// When the upstream gave the answer that the client got.
    pub dated: Option<f64>,
}

impl Run {
    /// Asks for `seconds`, and makes each of `changes` at its second.
    pub fn record(
        server: &Server,
        upstream: &Upstream,
        kind: Kind,
        seconds: f64,
        changes: impl IntoIterator<Item = (f64, Change)> + Send,
    ) -> Result<Self> {
        // Zipf's law, and one seed, so that every resolver hears the same questions.
        let popularity = WeightedIndex::new((1..=SERVICES).map(|rank| 1.0 / f64::from(rank)))?;
        let ranks = popularity.sample_iter(SmallRng::seed_from_u64(0));
        let names = ranks.map(|rank| kind.name(rank as u32)).take(seconds as usize * RATE as usize);

        let before = upstream.queries();
        let started = Instant::now();
        let exchanges = thread::scope(|scope| {
            scope.spawn(|| {
                for (second, change) in changes {
                    thread::sleep(
                        Duration::from_secs_f64(second).saturating_sub(started.elapsed()),
                    );
                    match change {
                        Change::Delay(delay) => upstream.set_delay(delay),
                        Change::Wiped(services) => upstream.set_wiped(services),
                    }
                }
            });
            ask_steadily(server, names)
        })?;
        let queries = exchanges.iter().map(|each| Query::new(each, started, upstream.started()));
        Ok(Self { queries: queries.collect(), upstream_queries: upstream.queries() - before })
    }

    pub fn during(&self, phase: Range<f64>) -> impl Iterator<Item = &Query> {
        self.queries.iter().filter(move |query| phase.contains(&query.point.at))
    }

    pub fn latencies(&self, phase: Range<f64>) -> Sample {
        Sample::of(self.during(phase).map(|query| query.point.latency))
    }
}

/// Asks once for each of `names`, so that the resolver knows them before a run.
pub fn introduce(server: &Server, names: impl Iterator<Item = Name>) -> Result<()> {
    ask_steadily(server, names)?.iter().try_for_each(|Exchange { asked, reply, .. }| {
        check::header(
            *asked,
            &reply.as_ref().with_context(|| format!("did not answer {asked}"))?.wire,
        )
    })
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

    /// Whether the client got no address: an error, a denial or no reply in time.
    pub fn failed(&self) -> bool {
        self.dated.is_none()
    }

    pub fn answered(&self) -> f64 {
        self.point.at + self.point.latency
    }
}

fn ask_steadily(server: &Server, names: impl Iterator<Item = Name>) -> Result<Vec<Exchange<Name>>> {
    paced::run(server.address, RATE, Wait::Sleep, names.map(|name| (name, name.query().to_vec())))
}
