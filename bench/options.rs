//! The command line.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};
use clap::{Parser, ValueEnum};

use crate::resolver::{Program, Resolver};

/// Measures holdfast beside its peers, and prints Markdown tables.
///
/// CoreDNS is one of the peers if the variable COREDNS names its binary.
#[derive(Parser)]
#[command(bin_name = "cargo bench --bench bench --")]
pub struct Options {
    /// What to measure [default: everything]
    sections: Vec<Section>,

    /// Whom to measure, separated by commas [default: all]
    #[arg(long, value_delimiter = ',')]
    resolvers: Vec<Program>,

    /// The holdfast binary. Give it twice to compare two builds in one run
    #[arg(long, value_name = "PATH", default_value = env!("CARGO_BIN_EXE_holdfast"))]
    holdfast: Vec<PathBuf>,

    /// The binary of an earlier release, to measure in the same rounds and to print ratios against
    #[arg(long, value_name = "PATH")]
    baseline: Option<PathBuf>,

    /// How often each resolver takes its turn
    #[arg(long, default_value_t = 41, value_parser = clap::value_parser!(u32).range(1..))]
    pub rounds: u32,

    /// How long a turn lasts
    #[arg(long = "seconds", value_name = "SECONDS", default_value = "0.1", value_parser = seconds)]
    pub turn: Duration,

    /// How many names `million` and `state-file` cache
    #[arg(long, default_value_t = 1_000_000)]
    #[arg(value_parser = clap::value_parser!(u32).range(1000..=10_000_000))]
    pub names: u32,

    /// Copy the plot of the outage to docs/outage.svg
    #[arg(long)]
    pub publish_plot: bool,

    /// Passed by `cargo bench`, and not by `cargo test --all-targets`.
    #[arg(long, hide = true)]
    pub bench: bool,

    /// Makes this process the bare responder.
    #[arg(long, hide = true)]
    pub respond: Option<SocketAddr>,
}

#[derive(Debug, Clone, Copy, PartialEq, ValueEnum)]
pub enum Section {
    /// UDP hits on 10,000 names; also without metrics, and in a discovery zone
    Hits,
    /// UDP hits on a million names, equally popular and by Zipf's law, and memory per entry
    Million,
    /// CNAME, NXDOMAIN and stale answers beside plain hits
    Shapes,
    /// Sets of 240 members
    Members,
    /// Pipelined TCP hits
    Tcp,
    /// Names with TTL 0, and names never seen before
    Misses,
    /// Hits and misses with `shared-cache` set, against without it
    SharedCache,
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
    #[value(alias = "snapshot")]
    StateFile,
    /// getaddrinfo through holdfast and straight to Consul. Needs root, and the binary in CONSUL
    Getaddrinfo,
    /// An upstream that turns slow, then silent, then comes back (140 s)
    Outage,
    /// A registry that denies every service, and then refills (110 s)
    Wipe,
    /// A host that starts while its upstream is silent (40 s)
    NewHost,
    /// Members that leave a service one by one (100 s)
    Drain,
}

impl Options {
    /// Those of `programs` that were chosen, with every build of holdfast and the baseline.
    pub fn resolvers(&self, programs: &[Program]) -> Vec<Resolver> {
        let builds = |&program: &Program| match program {
            Program::Holdfast => {
                let baseline = self.baseline.clone().map(Resolver::baseline);
                self.builds().into_iter().chain(baseline).collect()
            }
            peer => Vec::from_iter(Resolver::peer(peer)),
        };
        programs.iter().filter(|&&program| self.includes(program)).flat_map(builds).collect()
    }

    /// The builds of holdfast without the baseline, for rows about a feature that it may lack.
    pub fn builds(&self) -> Vec<Resolver> {
        if self.includes(Program::Holdfast) { Resolver::builds(&self.holdfast) } else { Vec::new() }
    }

    pub fn runs(&self, section: Section) -> bool {
        self.sections.is_empty() || self.sections.contains(&section)
    }

    fn includes(&self, program: Program) -> bool {
        self.resolvers.is_empty() || self.resolvers.contains(&program)
    }
}

fn seconds(text: &str) -> Result<Duration> {
    let seconds = text.parse()?;
    ensure!((0.05..=60.0).contains(&seconds), "must be from 0.05 to 60");
    Ok(Duration::from_secs_f64(seconds))
}
