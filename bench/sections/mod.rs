//! What is measured.

mod drain;
mod latency;
mod memory;
mod outage;
mod rig;
mod rows;
mod snapshot;
mod throughput;
mod work;

use std::thread;

use anyhow::Result;
use clap::ValueEnum;

use crate::options::Options;
use crate::report::Report;

#[derive(Debug, Clone, Copy, PartialEq, ValueEnum)]
pub enum Section {
    /// UDP hits on 10,000 names; also without metrics, and in a discovery zone
    Hits,
    /// UDP hits on a million names, and memory per entry
    Million,
    /// CNAME, NXDOMAIN and stale answers beside plain hits
    Shapes,
    /// Sets of 240 members
    Members,
    /// Pipelined TCP hits
    Tcp,
    /// Names with TTL 0, and names never seen before
    Misses,
    /// dnsperf beside the benchmark's own load
    Dnsperf,
    /// How two threads share the load
    Threads,
    /// Hit latency at 5,000 queries a second
    Latency,
    /// Memory and CPU at rest
    Idle,
    /// Memory under a flood of new names
    Flood,
    /// Saving and loading a million entries
    Snapshot,
    /// An upstream that turns slow, then silent, then comes back (140 s)
    Outage,
    /// Members that leave a service one by one (100 s, alongside the outage)
    Drain,
}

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
                Section::Snapshot => snapshot::run(options),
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
