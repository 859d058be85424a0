//! `holdfast veto`: leaves an address out of answers for a while.

use std::io::{self, Write};
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use super::client::{Client, Format, Show, counted, span};
use crate::admin::protocol::{Removed, Request, VetoReport};
use crate::config;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The member's IP address
    #[arg(value_name = "ADDR", required_unless_present_any = ["list", "clear"], value_parser = address)]
    address: Option<IpAddr>,
    /// How long to leave it out
    #[arg(long = "for", value_name = "DURATION", default_value = "60s", value_parser = config::parse_duration)]
    span: Duration,
    /// List the members that are vetoed or dead
    #[arg(long, conflicts_with_all = ["address", "span", "clear"])]
    list: bool,
    /// Withdraw the veto of ADDR, or all vetoes
    #[arg(long, conflicts_with = "span")]
    clear: bool,
    #[command(flatten)]
    format: Format,
}

pub fn run(args: &Args, client: &mut Client<'_>) -> anyhow::Result<()> {
    match args.address {
        address if args.clear => {
            client.print::<Withdrawn>(&Request::ClearVetoes { address }, &args.format)
        }
        Some(address) => client.print::<VetoReport>(
            &Request::Veto { address, seconds: args.span.as_secs_f64() },
            &args.format,
        ),
        None => {
            client.print_list::<VetoReport>(&Request::ListVetoes, &args.format, "No member is out.")
        }
    }
}

fn address(text: &str) -> Result<IpAddr, &'static str> {
    text.trim_matches(['[', ']']).parse().map_err(|_| match text.parse::<SocketAddr>() {
        Ok(_) => "a veto is for the whole address, so leave out the port",
        Err(_) => "expected an IP address",
    })
}

#[derive(serde::Serialize, serde::Deserialize)]
struct Withdrawn(Removed);

impl Show for Withdrawn {
    fn show(&self, out: &mut dyn Write) -> io::Result<()> {
        writeln!(out, "Withdrew {}.", counted(self.0.removed as u64, "veto", "vetoes"))
    }
}

impl Show for VetoReport {
    fn show(&self, out: &mut dyn Write) -> io::Result<()> {
        match (self.port, &self.zone) {
            (Some(port), Some(zone)) => writeln!(
                out,
                "{} fails its probes in zone {zone}",
                SocketAddr::new(self.address, port)
            ),
            _ => writeln!(out, "{} is vetoed for {}", self.address, span(self.left.unwrap_or(0.0))),
        }
    }
}
