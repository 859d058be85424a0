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

use anyhow::Result;
use clap::ValueEnum;

use crate::options::{Options, Section};
use crate::report::Report;

pub fn run(options: &Options, report: &mut Report) -> Result<()> {
    for &section in Section::value_variants().iter().filter(|&&section| options.runs(section)) {
        eprintln!("{section:?}...");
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
            Section::Outage => {
                outage::report(&outage::measure(options), options, report)?;
                continue;
            }
            Section::Wipe => |options: &_| wipe::tabulate(&wipe::measure(options)),
            Section::NewHost => |options: &_| new_host::tabulate(&new_host::measure(options)),
            Section::Drain => |options: &_| drain::tabulate(&drain::measure(options)),
        };
        report.add(measure(options))?;
    }
    Ok(())
}
