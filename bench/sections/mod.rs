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

use anyhow::Result;
use clap::ValueEnum;

use crate::options::{Options, Section};
use crate::report::Report;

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
    let (outage, wipe, new_host, drain) = thread::scope(|scope| {
        let outage = starts(Section::Outage).map(|()| scope.spawn(|| outage::measure(options)));
        let wipe = starts(Section::Wipe).map(|()| scope.spawn(|| wipe::measure(options)));
        let new_host =
            starts(Section::NewHost).map(|()| scope.spawn(|| new_host::measure(options)));
        let drain = starts(Section::Drain).map(|()| scope.spawn(|| drain::measure(options)));
        (outage.map(join), wipe.map(join), new_host.map(join), drain.map(join))
    });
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

fn join<T>(thread: ScopedJoinHandle<T>) -> T {
    thread.join().expect("a run does not panic")
}
