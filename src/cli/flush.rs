//! `holdfast flush`: removes entries.

use std::io::{self, Write};

use super::client::{Client, Format, Show, counted};
use crate::admin::protocol::{Flush, Removed, Request};

#[derive(Debug, clap::Args)]
#[command(group = clap::ArgGroup::new("what").required(true))]
pub struct Args {
    /// One name
    #[arg(group = "what")]
    name: Option<String>,
    /// Only what answers for this record type
    #[arg(value_name = "TYPE")]
    qtype: Option<String>,
    /// A configured zone, or any other name and all below it
    #[arg(long, group = "what")]
    zone: Option<String>,
    /// Everything that has expired
    #[arg(long, group = "what")]
    stale: bool,
    /// Everything
    #[arg(long, group = "what")]
    all: bool,
    #[command(flatten)]
    format: Format,
}

pub fn run(args: Args, client: &mut Client<'_>) -> anyhow::Result<()> {
    let what = match (args.name, args.zone) {
        (Some(name), _) => Flush::Name { name, qtype: args.qtype },
        (_, Some(zone)) => Flush::Zone(zone),
        _ if args.all => Flush::All,
        _ => Flush::Stale,
    };
    client.print::<Removed>(&Request::Flush(what), &args.format)
}

impl Show for Removed {
    fn show(&self, out: &mut dyn Write) -> io::Result<()> {
        writeln!(out, "Removed {}.", counted(self.removed as u64, "entry", "entries"))
    }
}
