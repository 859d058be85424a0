//! Measures holdfast beside Unbound, dnsmasq, dnsdist, CoreDNS and a responder that does no
//! lookup. Each is a black box on loopback. Run `cargo bench --bench bench -- --help`.

#[path = "../integration/support/consul/mod.rs"]
mod consul;
mod lineup;
mod load;
mod machine;
mod names;
mod options;
mod process;
mod redis;
mod report;
mod resolver;
mod sections;
mod standin;
mod stats;

use anyhow::Result;
use clap::Parser;

use crate::options::Options;
use crate::report::Report;

fn main() -> Result<()> {
    let options = Options::parse();
    if let Some(address) = options.respond {
        return standin::respond(address);
    }
    if !options.bench {
        eprintln!("The benchmark runs under `cargo bench` only.");
        return Ok(());
    }
    machine::move_to_load_core()?;
    machine::raise_file_limit()?;
    let mut report = Report::begin(&options)?;
    sections::run(&options, &mut report)?;
    report.finish()
}
