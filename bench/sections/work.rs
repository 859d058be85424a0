//! One row of a throughput table: how a resolver is made ready for it, and how a turn is measured.

use std::cell::Cell;
use std::slice;
use std::thread;
use std::time::Duration;

use anyhow::{Result, ensure};

use super::rig::Rig;
use crate::lineup::{Lineup, interleave};
use crate::load::{Clients, Tally, Transport, dnsperf};
use crate::names::{Kind, Name};
use crate::options::Options;
use crate::redis::Redis;
use crate::report::{Bound, Rounds, Table, format};
use crate::resolver::{Program, Resolver, Setup};
use crate::stats::Sample;

#[derive(Clone, Copy)]
pub struct Work {
    pub label: &'static str,
    pub programs: &'static [Program],
    pub setup: Setup,
    pub kind: Kind,
    pub names: u32,
    pub path: Path,
    pub transport: Transport,
    pub by_dnsperf: bool,
    /// Whether `shared-cache` is set, with a Redis of its own.
    pub shared: bool,
}

/// Where the resolver should get its answers from.
#[derive(Clone, Copy, PartialEq)]
pub enum Path {
    /// The names are cached, and all are equally popular.
    Hit,
    /// The names are cached, and their popularity follows Zipf's law.
    ZipfHit,
    /// The entries are stale and the upstream is silent.
    Stale,
    /// The same names again and again, none of which may be cached.
    Refetch,
    /// No name is asked twice.
    New,
}

/// A row after its rounds, with the resolvers still running.
pub struct Row {
    pub label: &'static str,
    pub benches: Lineup<Bench>,
    pub turns: Lineup<Vec<Turn>>,
}

/// A resolver that is ready for one kind of work.
pub struct Bench {
    pub rig: Rig,
    pub redis: Option<Redis>,
    work: Work,
    asked: Cell<u32>,
}

pub struct Turn {
    tally: Tally,
    cpu: Duration,
    hits_forwarded: u64,
    upstream_queries: u64,
}

/// Measures all of `works` in the same rounds, so that any two figures can be compared.
pub fn measure<const N: usize>(works: [Work; N], options: &Options) -> [Row; N] {
    let benches = works.map(|work| {
        let resolvers =
            if work.shared { options.builds() } else { options.resolvers(work.programs) };
        Lineup::new(resolvers, |resolver| Bench::prepare(resolver, work))
    });
    let turns = interleave(options.rounds, &benches, |bench| bench.turn(options.turn));
    let mut rows = benches.into_iter().zip(turns);
    works.map(|Work { label, .. }| {
        let (benches, turns) = rows.next().expect("there is a row for each work");
        Row { label, benches, turns }
    })
}

impl Bench {
    fn prepare(resolver: &Resolver, work: Work) -> Result<Self> {
        ensure!(
            (resolver.program, work.transport) != (Program::Dnsmasq, Transport::Tcp),
            "forks for each connection and closes it after 100 queries, so it cannot be kept busy"
        );
        let redis = work.shared.then(Redis::start).transpose()?;
        let shared_cache = redis.as_ref().map(|redis| redis.address);
        let rig = Rig::start(resolver, &Setup { shared_cache, ..work.setup })?;
        if work.path != Path::New {
            rig.fill(work.transport, work.kind, work.names)?;
        }
        if work.path == Path::Stale {
            rig.upstream.set_delay(None);
            thread::sleep(Duration::from_secs(2));
            // Let the resolver find out that its upstream is down. The outage section measures
            // that time, so errors are ignored here.
            let mut clients = Clients::connect(work.transport, rig.server.address)?;
            let _ = clients.ask(work.kind.at_random(work.names), Duration::from_secs(3));
        }
        Ok(Self { rig, redis, work, asked: Cell::new(0) })
    }

    fn turn(&self, time: Duration) -> Result<Turn> {
        let (server, upstream, work) = (&self.rig.server, &self.rig.upstream, self.work);
        let mut clients = Clients::connect(work.transport, server.address)?;
        // The previous turn left the processor's caches full of another resolver.
        clients.ask(self.names(), Duration::from_millis(50))?;

        let (queries, forwarded) = (upstream.queries(), upstream.forwarded());
        let cpu = server.process.cpu_time()?;
        let tally = if work.by_dnsperf {
            dnsperf::run(server.address, self.names().take(work.names as usize), time)?
        } else {
            clients.ask(self.names(), time)?
        };
        let cpu = server.process.cpu_time()? - cpu;
        let upstream_queries = upstream.queries() - queries;
        let forwarded = upstream.forwarded() - forwarded;

        let tally = tally.nearly_whole()?;
        let share = forwarded as f64 / tally.replies as f64;
        let as_meant = match work.path {
            Path::Hit | Path::ZipfHit => share < 0.001,
            Path::Stale => true,
            Path::Refetch | Path::New => share > 0.99,
        };
        ensure!(as_meant, "asked its upstream for {} of its answers", format::percent(share));
        let hits_forwarded =
            if matches!(work.path, Path::Hit | Path::ZipfHit) { forwarded } else { 0 };
        Ok(Turn { tally, cpu, hits_forwarded, upstream_queries })
    }

    fn names(&self) -> Box<dyn Iterator<Item = Name> + '_> {
        let Work { kind, names, path, .. } = self.work;
        let numbers = std::iter::repeat_with(|| self.asked.replace(self.asked.get() + 1));
        match path {
            Path::Hit | Path::Stale => Box::new(kind.at_random(names)),
            Path::ZipfHit => Box::new(kind.by_popularity(names)),
            // In order, so that no two queries in flight can share a refresh.
            Path::Refetch => Box::new(numbers.map(move |number| kind.name(number % names))),
            Path::New => Box::new(numbers.map(move |number| kind.name(number))),
        }
    }
}

impl Row {
    /// Measures the running resolvers on other `work` for the same names, to spare a second fill.
    pub fn again(mut self, work: Work, options: &Options) -> Self {
        self.benches.0.iter_mut().flat_map(|(_, bench)| bench).for_each(|bench| bench.work = work);
        let rows = slice::from_ref(&self.benches);
        let turns = interleave(options.rounds, rows, |bench| bench.turn(options.turn)).remove(0);
        Self { label: work.label, turns, ..self }
    }

    /// Adds the row to `table`, and returns its replies per CPU second.
    pub fn show(&self, table: &mut Table) -> Rounds {
        table.row(self.label, &self.turns, |turns| {
            let rate = Sample::of(turns.iter().map(Turn::per_cpu_second));
            let busy = 100.0 * Sample::of(turns.iter().map(Turn::busy)).median();
            let (median, spread) = (format::count(rate.median()), 100.0 * rate.spread());
            format!("{median} ±{spread:.0}% ({busy:.0}%)")
        });
        self.note_flaws(table, "lost", |turn| turn.tally.lost);
        self.note_flaws(table, "forwarded", |turn| turn.hits_forwarded);
        let rates = self.turns.map(|turns| turns.iter().map(Turn::per_cpu_second).collect());
        table.against_baseline(self.label, &rates, Some(Bound::AtLeast(0.97)));
        rates
    }

    /// Replies per second on the clock.
    pub fn per_second(&self) -> Lineup<f64> {
        self.median(|turn| turn.tally.per_second())
    }

    /// Upstream queries of every kind, for each reply to a client.
    pub fn upstream_load(&self) -> Lineup<f64> {
        self.median(|turn| turn.upstream_queries as f64 / turn.tally.replies as f64)
    }

    fn median(&self, figure: fn(&Turn) -> f64) -> Lineup<f64> {
        let median = |turns: &Vec<_>| Sample::of(turns.iter().map(figure)).median();
        self.turns.map(median)
    }

    /// Notes the lost or forwarded queries that were too few to make the row fail.
    fn note_flaws(&self, table: &mut Table, verb: &str, count: fn(&Turn) -> u64) {
        for (Resolver { label: who, .. }, turns) in self.turns.values() {
            let flaws: u64 = turns.iter().map(count).sum();
            let replies: u64 = turns.iter().map(|turn| turn.tally.replies).sum();
            if flaws > 0 {
                let (row, replies) = (self.label, format::count(replies as f64));
                table.note(format!("{row}: {who} {verb} {flaws} queries in {replies}."));
            }
        }
    }
}

impl Turn {
    fn per_cpu_second(&self) -> f64 {
        self.tally.replies as f64 / self.cpu.as_secs_f64()
    }

    fn busy(&self) -> f64 {
        self.cpu.div_duration_f64(self.tally.elapsed)
    }
}
