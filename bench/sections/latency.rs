//! How long a hit takes when the server has time to fall asleep between queries.

use std::time::Instant;

use anyhow::{Result, ensure};

use super::rig::{NAMES, Rig};
use crate::lineup::{Lineup, interleave};
use crate::load::check;
use crate::load::paced::{self, Wait};
use crate::names::{Kind, Name};
use crate::options::Options;
use crate::report::{Bound, Table, format};
use crate::resolver::{Program, Setup};
use crate::stats::Sample;

pub fn run(options: &Options) -> Table {
    let start = |resolver: &_| Rig::start(resolver, &Setup::PLAIN)?.filled(NAMES);
    let rigs = Lineup::new(options.resolvers(Program::ALL), start);
    // Twice as long as other turns, to give the 99th percentile more to go on.
    let seconds = 2.0 * options.turn.as_secs_f64();
    let turns = &interleave(options.rounds, &[rigs], |rig| turn(rig, seconds))[0];

    let caption = format!("At {RATE} queries a second, sent on time whatever the replies do.");
    let mut table = Table::new("Hit latency", caption);
    for percent in [50, 99] {
        let label = format!("Hit latency p{percent}");
        let latency = |turn: &Turn| turn.latencies.percentile(percent);
        let figures = table.figures(&label, turns, format::time, |turns| {
            Sample::of(turns.iter().map(latency)).median()
        });
        let peers = Program::PEERS.iter().flat_map(|&peer| figures.of(peer));
        if let Some((best, _)) = peers.min_by(|a, b| a.1.total_cmp(b.1)) {
            let rounds = turns.map(|turns| turns.iter().map(latency).collect());
            table.against_peer(&label, &rounds, best.program, Bound::AtMost(1.0));
        }
    }
    table.figures("Share of a core", turns, format::percent, |turns| {
        Sample::of(turns.iter().map(|turn| turn.busy)).median()
    });
    table
}

/// Queries a second.
pub const RATE: u32 = 5000;

pub struct Hit {
    pub sent: Instant,
    /// In seconds; infinite if there was no reply.
    pub latency: f64,
}

/// Asks for `names` at [`RATE`]. A wrong reply, or a query that reaches the upstream, is an error.
pub fn time_hits(rig: &Rig, names: impl Iterator<Item = Name>) -> Result<Vec<Hit>> {
    let forwarded = rig.upstream.forwarded();
    let queries = names.map(|name| (name, name.query().to_vec()));
    let exchanges = paced::run(rig.server.address, RATE, Wait::Spin, queries)?;
    let forwarded = rig.upstream.forwarded() - forwarded;
    ensure!(forwarded == 0, "forwarded {forwarded} queries for names it had been given");

    let mut hits = Vec::new();
    for paced::Exchange { asked, sent, reply } in exchanges {
        if let Some(reply) = &reply {
            check::header(asked, &reply.wire)?;
            check::records(asked, &reply.wire)?;
        }
        let latency = reply.map_or(f64::INFINITY, |reply| reply.latency.as_secs_f64());
        hits.push(Hit { sent, latency });
    }
    Ok(hits)
}

struct Turn {
    latencies: Sample,
    /// The share of a core that the server used. It is near 1 for one that polls.
    busy: f64,
}

fn turn(rig: &Rig, seconds: f64) -> Result<Turn> {
    let count = (seconds * f64::from(RATE)) as usize;
    let cpu = rig.server.process.cpu_time()?;
    let hits = time_hits(rig, Kind::Plain.at_random(NAMES).take(count))?;
    Ok(Turn {
        busy: (rig.server.process.cpu_time()? - cpu).as_secs_f64() / seconds,
        latencies: Sample::of(hits.iter().map(|hit| hit.latency)),
    })
}
