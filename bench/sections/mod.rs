//! What is measured. Each section starts its own resolvers and gives one or more tables.

mod drain;
mod latency;
mod memory;
mod outage;
mod rig;
mod rows;
mod state_file;
mod throughput;
mod work;

use std::thread;

use anyhow::Result;
use clap::ValueEnum;

use crate::options::{Options, Section};
use crate::report::Report;

pub fn run(options: &Options, report: &mut Report) -> Result<()> {
    let chosen =
        |section: &Section| options.sections.is_empty() || options.sections.contains(section);
    thread::scope(|scope| {
        let mut draining = None;
        let start_drain = || scope.spawn(|| drain::run(options));
        for section in Section::value_variants().iter().copied().filter(chosen) {
            eprintln!("{section:?}...");
            let table = match section {
                Section::Hits => throughput::hits(options),
                Section::Million => throughput::million(options),
                Section::Shapes => throughput::shapes(options),
                Section::Members => throughput::members(options),
                Section::Tcp => throughput::tcp(options),
                Section::Misses => throughput::misses(options),
                Section::Dnsperf => throughput::dnsperf(options),
                Section::Threads => throughput::threads(options),
                Section::Latency => latency::run(options),
                Section::Idle => memory::idle(options),
                Section::Flood => memory::flood(options),
                Section::StateFile => state_file::run(options),
                Section::Outage => {
                    // Both are long and light, so they share their time.
                    draining = chosen(&Section::Drain).then(start_drain);
                    outage::run(options, report)?;
                    continue;
                }
                Section::Drain => {
                    let table = draining.take().unwrap_or_else(start_drain).join();
                    table.expect("a run does not panic")
                }
            };
            report.add(table)?;
        }
        Ok(())
    })
}
