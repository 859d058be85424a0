//! What is measured. Each section starts its own resolvers and gives one or more tables.

mod drain;
mod getaddrinfo;
mod latency;
mod memory;
mod new_host;
mod outage;
mod rig;
mod rows;
mod scenario;
mod state_file;
mod throughput;
mod wipe;
mod work;

use std::thread::{self, ScopedJoinHandle};
use std::time::Instant;

use anyhow::Result;
use clap::ValueEnum;

use crate::machine;
use crate::options::{Options, Section};
use crate::report::Report;
use crate::report::format::percent;

pub fn run(options: &Options, report: &mut Report) -> Result<()> {
    for &section in Section::value_variants().iter().filter(|&&section| options.runs(section)) {
        let measure = match section {
            Section::Hits => throughput::hits,
            Section::Million => throughput::million,
            Section::Shapes => throughput::shapes,
            Section::Members => throughput::members,
            Section::Tcp => throughput::tcp,
            Section::Misses => throughput::misses,
            Section::SharedCache => throughput::shared_cache,
            Section::Dnsperf => throughput::dnsperf,
            Section::Threads => throughput::threads,
            Section::Latency => latency::run,
            Section::Idle => memory::idle,
            Section::Flood => memory::flood,
            Section::StateFile => state_file::run,
            Section::Getaddrinfo => getaddrinfo::run,
            Section::Outage | Section::Wipe | Section::NewHost | Section::Drain => continue,
        };
        eprintln!("{section:?}...");
        report.add(measure(options))?;
    }
    run_side_by_side(options, report)
}

/// Runs the sections that are long and light. Their tables are made only when all have ended,
/// because decoding the drain's replies would take the load's core from the others.
fn run_side_by_side(options: &Options, report: &mut Report) -> Result<()> {
    let starts = |section| options.runs(section).then(|| eprintln!("{section:?}..."));
    let (started, idle_before) = (Instant::now(), machine::idle_seconds()?);
    let (outage, wipe, new_host, drain) = thread::scope(|scope| {
        let outage = starts(Section::Outage).map(|()| scope.spawn(|| outage::measure(options)));
        let wipe = starts(Section::Wipe).map(|()| scope.spawn(|| wipe::measure(options)));
        let new_host =
            starts(Section::NewHost).map(|()| scope.spawn(|| new_host::measure(options)));
        let drain = starts(Section::Drain).map(|()| scope.spawn(|| drain::measure(options)));
        (outage.map(join), wipe.map(join), new_host.map(join), drain.map(join))
    });
    if outage.is_some() || wipe.is_some() || new_host.is_some() || drain.is_some() {
        report.write(&describe_load(&idle_before, started)?)?;
    }
    if let Some(cases) = outage {
        outage::report(&cases, options, report)?;
    }
    let tables = [
        wipe.as_ref().map(wipe::tabulate),
        new_host.as_ref().map(new_host::tabulate),
        drain.as_ref().map(drain::tabulate),
    ];
    tables.into_iter().flatten().try_for_each(|table| report.add(table))
}

/// The resolvers share a core, so their latencies count only if that core had time to spare.
fn describe_load(idle_before: &[f64], started: Instant) -> Result<String> {
    let seconds = started.elapsed().as_secs_f64();
    let idle = machine::idle_seconds()?;
    let busy = |core: usize| percent((1.0 - (idle[core] - idle_before[core]) / seconds).max(0.0));
    Ok(format!(
        "In the {seconds:.0} s of the runs below, the resolvers' core was {} busy, and the load's {}.\n",
        busy(0),
        busy(idle.len() - 1)
    ))
}

fn join<T>(thread: ScopedJoinHandle<T>) -> T {
    thread.join().expect("a run does not panic")
}
