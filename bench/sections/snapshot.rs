//! Saving and loading a large cache.

use std::fs;
use std::ops::Range;
use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use super::latency::{Hit, RATE, time_hits};
use super::rig::Rig;
use crate::lineup::Lineup;
use crate::load::{self, PATIENCE, check};
use crate::names::{self, Kind, Name};
use crate::options::Options;
use crate::report::{Bound, Report, Table, format};
use crate::resolver::{Program, Resolver, Setup};
use crate::stats::Sample;

pub fn run(options: &Options, report: &mut Report) -> Result<()> {
    let runs = Lineup::new(options.resolvers(&[Program::Holdfast]), |build| {
        measure(build, options.names)
    });
    let count = format::count(options.names.into());
    let mut table = Table::new(
        "Snapshot",
        format!("{count} entries; hits at 5,000 queries a second."),
    );
    table.figures("Size of the file", &runs, format::mebibytes, |run| {
        run.file_bytes
    });
    for (label, percent) in [("p50", 50), ("p99", 99), ("Slowest", 100)] {
        table.row(
            &format!("{label} hit, between saves and during one"),
            &runs,
            |run| {
                [&run.between, &run.during]
                    .map(|hits| format::time(hits.percentile(percent)))
                    .join(" and ")
            },
        );
    }
    let mut time = |label, time: fn(&Run) -> Duration| {
        table.figures(label, &runs, format::time, |run| time(run).as_secs_f64())
    };
    time("From SIGTERM to exit", |run| run.exit);
    time("From start to the first cached answer", |run| {
        run.first_answer
    });
    let loaded = time(
        "From start until 1,000 scattered names were answered",
        |run| run.loaded,
    );
    report.targets.absolute(
        &format!("Loading {count} entries"),
        &loaded,
        Bound::AtMost(3.0),
        format::time,
    );
    report.add(table)
}

const STATE_FILE: &str = "snapshot";

struct Run {
    file_bytes: f64,
    between: Sample,
    during: Sample,
    exit: Duration,
    first_answer: Duration,
    loaded: Duration,
}

fn measure(build: &Resolver, count: u32) -> Result<Run> {
    let setup = Setup {
        names: count,
        state_file: Some(STATE_FILE),
        ..Setup::PLAIN
    };
    // Filling the cache uses up part of the minute until the first save.
    let mut rig = Rig::start(build, &setup)?.filled(count)?;
    let file = rig.server.folder().join(STATE_FILE);
    let (hits, written) = hits_until_saved(&rig, count, &file)?;

    // One more name, so that there is a change to save.
    load::ask(
        rig.server.address,
        &Kind::Plain.name(count).query(),
        PATIENCE,
    )?;
    let exit = rig.server.process.terminate()?;
    let file_bytes = fs::metadata(&file)?.len() as f64;

    // A save may begin well before it creates its file, but takes about as long as the one at exit.
    let saving = written.start.min(written.end - exit)..written.end;
    let [during, between] = [true, false].map(|during| {
        Sample::of(
            hits.iter()
                .filter(|hit| saving.contains(&hit.sent) == during)
                .map(|hit| hit.latency),
        )
    });

    rig.upstream.set_delay(None);
    let started = Instant::now();
    rig.server.restart()?;
    let mut answered = Kind::Plain
        .at_random(count)
        .map(|name| await_cached(&rig, name, started));
    let first_answer = answered.next().expect("the names have no end")?;
    let loaded = answered
        .take(999)
        .try_fold(first_answer, |_, answered| answered)?;
    Ok(Run {
        file_bytes,
        between,
        during,
        exit,
        first_answer,
        loaded,
    })
}

/// Also returns when the new file was being written.
fn hits_until_saved(rig: &Rig, count: u32, file: &Path) -> Result<(Vec<Hit>, Range<Instant>)> {
    let modified = || fs::metadata(file).and_then(|file| file.modified()).ok();
    let before = modified();
    let seconds = (0..90).take_while(|_| modified() == before);
    let hits = time_hits(
        rig,
        seconds.flat_map(|_| Kind::Plain.at_random(count).take(RATE as usize)),
    )?;

    let end = modified()
        .filter(|&end| Some(end) != before)
        .context("saved nothing in 90 s")?;
    let start = fs::metadata(file)?.created().unwrap_or(end);
    Ok((
        hits,
        Instant::now() - start.elapsed()?..Instant::now() - end.elapsed()?,
    ))
}

/// Asks with RD clear, which only the cache may answer. Returns the time since `started`.
fn await_cached(rig: &Rig, name: Name, started: Instant) -> Result<Duration> {
    let query = names::query_for(&name.to_string(), false);
    let is_right = |reply: Vec<u8>| check::records(name, &reply).is_ok();
    while !load::ask(rig.server.address, &query, PATIENCE).is_ok_and(is_right) {
        ensure!(
            started.elapsed() < Duration::from_secs(30),
            "did not load {name}"
        );
        thread::sleep(Duration::from_millis(2));
    }
    Ok(started.elapsed())
}
