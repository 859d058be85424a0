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
    /// Every entry that is past its TTL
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
    match what {
        Flush::Name { .. } => client.print::<OfName>(&Request::Flush(what), &args.format),
        _ => client.print::<Removed>(&Request::Flush(what), &args.format),
    }
}

#[derive(serde::Serialize, serde::Deserialize)]
struct OfName(Removed);

impl Show for OfName {
    fn show(&self, out: &mut dyn Write) -> io::Result<()> {
        self.0.show(out)?;
        if self.0.removed == 0 {
            writeln!(out, "To remove the names below one, use `flush --zone NAME`.")?;
        }
        Ok(())
    }
}

impl Show for Removed {
    fn show(&self, out: &mut dyn Write) -> io::Result<()> {
        writeln!(out, "Removed {}.", counted(self.removed as u64, "entry", "entries"))?;
        if self.unsent {
            writeln!(
                out,
                "The flush has not reached the shared cache. It is sent when that returns,"
            )?;
            writeln!(out, "unless this daemon is restarted first.")?;
        }
        Ok(())
    }
}
