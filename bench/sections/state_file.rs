//! Saving a large cache to the state file, and loading it again.

use std::fs;
use std::ops::Range;
use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use super::latency::{Hit, RATE, time_hits};
use super::rig::Rig;
use crate::lineup::Lineup;
use crate::load::{self, LOSS_TIMEOUT, check};
use crate::names::{self, Kind, Name};
use crate::options::Options;
use crate::report::format::{count, mebibytes, time};
use crate::report::{Bound, Table};
use crate::resolver::{Program, Resolver, Setup};
use crate::stats::Sample;

pub fn run(options: &Options) -> Table {
    let builds = options.resolvers(&[Program::Holdfast]);
    let runs = Lineup::new(builds, |build| measure(build, options.names));

    let entries = count(options.names.into());
    let caption = format!(
        "{entries} entries. Hits come at {RATE} a second. The cache counts as loaded once it has \
         answered for {SCATTERED} names picked at random."
    );
    let mut table = Table::new("State file", caption);
    table.figures("Size of the file", &runs, mebibytes, |run| run.file_bytes);
    for (label, percent) in [("p50", 50), ("p99", 99), ("Slowest", 100)] {
        let label = format!("{label} hit, between saves");
        table.figures(&label, &runs, time, |run| run.between.percentile(percent));
        let label = "… during a save";
        table.figures(label, &runs, time, |run| run.during.percentile(percent));
    }
    let mut row = |label, span: fn(&Run) -> Duration| {
        table.figures(label, &runs, time, |run| span(run).as_secs_f64())
    };
    row("From SIGTERM to exit", |run| run.exit);
    row("From start to a cached answer", |run| run.first_answer);
    let loaded = row("From start until loaded", |run| run.loaded);
    table.target("Loading the state file", &loaded, Bound::AtMost(3.0), time);
    table
}

const SCATTERED: usize = 1000;
const STATE_FILE: &str = "state";

struct Run {
    file_bytes: f64,
    between: Sample,
    during: Sample,
    exit: Duration,
    first_answer: Duration,
    loaded: Duration,
}

fn measure(build: &Resolver, entries: u32) -> Result<Run> {
    let setup = Setup { names: entries, state_file: Some(STATE_FILE), ..Setup::PLAIN };
    // Filling the cache uses up part of the minute until the first save.
    let mut rig = Rig::start(build, &setup)?.filled(entries)?;
    let file = rig.server.folder().join(STATE_FILE);
    let (hits, written) = hits_until_saved(&rig, entries, &file)?;

    // One more name, so that there is a change to save.
    let another = Kind::Plain.name(entries).query();
    load::ask(rig.server.address, &another, LOSS_TIMEOUT)?;
    let exit = rig.server.process.terminate()?;
    let file_bytes = fs::metadata(&file)?.len() as f64;

    // A save may begin well before it creates its file, but takes about as long as the one at exit.
    let saving = written.start.min(written.end - exit)..written.end;
    let (during, between) = hits.iter().partition(|hit| saving.contains(&hit.sent));
    let latencies = |hits: Vec<&Hit>| Sample::of(hits.iter().map(|hit| hit.latency));
    let [during, between] = [during, between].map(latencies);

    rig.upstream.set_delay(None);
    let started = Instant::now();
    rig.server.restart()?;
    let cached = |name| await_cached(&rig, name, started);
    let names = Kind::Plain.at_random(entries).take(SCATTERED);
    let times = names.map(cached).collect::<Result<Vec<_>>>()?;
    let (first_answer, loaded) = (times[0], times[SCATTERED - 1]);
    Ok(Run { file_bytes, between, during, exit, first_answer, loaded })
}

/// Also returns when the new file was being written.
fn hits_until_saved(rig: &Rig, entries: u32, file: &Path) -> Result<(Vec<Hit>, Range<Instant>)> {
    let modified = || fs::metadata(file).and_then(|file| file.modified()).ok();
    let before = modified();
    let seconds = (0..90).take_while(|_| modified() == before);
    let names = seconds.flat_map(|_| Kind::Plain.at_random(entries).take(RATE as usize));
    let hits = time_hits(rig, names)?;

    let end = modified().filter(|&end| Some(end) != before).context("saved nothing in 90 s")?;
    let start = fs::metadata(file)?.created().unwrap_or(end);
    let now = Instant::now();
    Ok((hits, now - start.elapsed()?..now - end.elapsed()?))
}

/// Asks with RD clear, which only the cache may answer. Returns the time since `started`.
fn await_cached(rig: &Rig, name: Name, started: Instant) -> Result<Duration> {
    let query = names::query_for(&name.to_string(), false);
    let is_right = |reply: Vec<u8>| check::records(name, &reply).is_ok();
    while !load::ask(rig.server.address, &query, LOSS_TIMEOUT).is_ok_and(is_right) {
        ensure!(started.elapsed() < Duration::from_secs(30), "did not load {name}");
        thread::sleep(Duration::from_millis(2));
    }
    Ok(started.elapsed())
}
