//! One row of a throughput table: how a resolver is made ready for it, and how a turn is measured.

use std::cell::Cell;
use std::thread;
use std::time::Duration;

use anyhow::{Result, ensure};

use super::rig::{NAMES, Rig};
use crate::lineup::{Lineup, interleave};
use crate::load::{Clients, Tally, Transport, dnsperf};
use crate::names::{Kind, Name};
use crate::options::Options;
use crate::report::{Bound, Report, Table, format};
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
}

/// How the resolver is to come by its answers.
#[derive(Clone, Copy, PartialEq)]
pub enum Path {
    Hit,
    /// The names have expired and the upstream is silent.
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
    work: Work,
    asked: Cell<u32>,
}

pub struct Turn {
    tally: Tally,
    cpu: Duration,
    forwarded: u64,
}

impl Work {
    pub const HITS: Self = Self {
        label: "Three A records",
        programs: Program::CACHES,
        setup: Setup::PLAIN,
        kind: Kind::Plain,
        names: NAMES,
        path: Path::Hit,
        transport: Transport::Udp,
        by_dnsperf: false,
    };

    /// Measures all of `works` in the same rounds, so that any two figures can be compared.
    pub fn measure<const N: usize>(works: [Self; N], options: &Options) -> [Row; N] {
        let ready = |work: Self| Lineup::new(options.resolvers(work.programs), |r| work.prepare(r));
        let benches = works.map(ready);
        let turns = interleave(options.rounds, &benches, |bench| bench.turn(options.turn));
        let mut rows = benches.into_iter().zip(turns);
        works.map(|Self { label, .. }| {
            let (benches, turns) = rows.next().expect("there is a row for each work");
            Row {
                label,
                benches,
                turns,
            }
        })
    }

    fn prepare(self, resolver: &Resolver) -> Result<Bench> {
        ensure!(
            (resolver.program, self.transport) != (Program::Dnsmasq, Transport::Tcp),
            "forks for each connection and closes it after 100 queries, so it cannot carry this load"
        );
        let rig = Rig::start(resolver, &self.setup)?;
        if self.path != Path::New {
            rig.fill(self.transport, self.kind, self.names)?;
        }
        if self.path == Path::Stale {
            rig.upstream.set_delay(None);
            thread::sleep(Duration::from_secs(2));
            // What a resolver says while it learns of the outage is the outage run's subject.
            let mut clients = Clients::connect(self.transport, rig.server.address)?;
            let _ = clients.ask(self.kind.at_random(self.names), Duration::from_secs(3));
        }
        Ok(Bench {
            rig,
            work: self,
            asked: Cell::new(0),
        })
    }
}

impl Bench {
    fn turn(&self, time: Duration) -> Result<Turn> {
        let Self {
            rig: Rig {
                server, upstream, ..
            },
            work,
            ..
        } = self;
        let mut clients = Clients::connect(work.transport, server.address)?;
        // The previous turn left the processor's caches full of another resolver.
        clients.ask(self.names(), Duration::from_millis(50))?;

        let (cpu, forwarded) = (server.process.cpu_time()?, upstream.queries());
        let tally = if work.by_dnsperf {
            dnsperf::run(server.address, self.names().take(work.names as usize), time)?
        } else {
            clients.ask(self.names(), time)?
        };
        let cpu = server.process.cpu_time()? - cpu;
        let forwarded = upstream.queries() - forwarded;

        let tally = tally.nearly_whole()?;
        let share = forwarded as f64 / tally.replies as f64;
        let as_meant = match work.path {
            Path::Hit => share < 0.001,
            Path::Stale => true,
            Path::Refetch | Path::New => share > 0.99,
        };
        ensure!(
            as_meant,
            "asked its upstream for {} of its answers",
            format::percent(share)
        );
        Ok(Turn {
            tally,
            cpu,
            forwarded,
        })
    }

    fn names(&self) -> Box<dyn Iterator<Item = Name> + '_> {
        let Work {
            kind, names, path, ..
        } = self.work;
        let numbers = std::iter::repeat_with(|| self.asked.replace(self.asked.get() + 1));
        match path {
            Path::Hit | Path::Stale => Box::new(kind.at_random(names)),
            // In order, so that no two queries in flight can share a fetch.
            Path::Refetch => Box::new(numbers.map(move |number| kind.name(number % names))),
            Path::New => Box::new(numbers.map(move |number| kind.name(number))),
        }
    }
}

impl Row {
    /// Adds the row to `table`, and returns its replies per CPU second.
    pub fn show(&self, table: &mut Table, report: &mut Report) -> Lineup<f64> {
        let per_cpu_second = |turns: &Vec<Turn>| Sample::of(turns.iter().map(Turn::per_cpu_second));
        table.row(self.label, &self.turns, |turns| {
            let (rate, busy) = (
                per_cpu_second(turns),
                Sample::of(turns.iter().map(Turn::busy)),
            );
            let [spread, busy] = [rate.spread(), busy.median()].map(|share| share * 100.0);
            format!(
                "{} ±{spread:.0}% ({busy:.0}%)",
                format::count(rate.median())
            )
        });
        self.note_flaws(table);
        let rates = self.turns.map(|turns| per_cpu_second(turns).median());
        report
            .targets
            .against_first_build(self.label, &rates, Bound::AtLeast(0.97));
        rates
    }

    /// Replies per second on the clock.
    pub fn per_second(&self) -> Lineup<f64> {
        let rate = |turn: &Turn| turn.tally.per_second();
        self.turns
            .map(|turns| Sample::of(turns.iter().map(rate)).median())
    }

    /// Whatever was too little to void a figure is still said.
    fn note_flaws(&self, table: &mut Table) {
        let are_hits = self
            .benches
            .values()
            .any(|(_, bench)| bench.work.path == Path::Hit);
        for (resolver, turns) in self.turns.values() {
            let total = |count: fn(&Turn) -> u64| turns.iter().map(count).sum::<u64>();
            let forwarded = if are_hits {
                total(|turn| turn.forwarded)
            } else {
                0
            };
            for (verb, count) in [
                ("lost", total(|turn| turn.tally.lost)),
                ("forwarded", forwarded),
            ] {
                if count > 0 {
                    let all =
                        format::count(total(|turn| turn.tally.replies + turn.tally.lost) as f64);
                    table.note(format!(
                        "{}: {} {verb} {count} of {all} queries.",
                        self.label, resolver.label
                    ));
                }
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
