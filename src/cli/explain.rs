//! `holdfast explain`: why a name gets the answer it does.

use std::io::{self, Write};

use super::client::{Client, Format, Show, span};
use super::dump::{contents, summary};
use crate::admin::protocol::{Explained, LinkReport, Request};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The name that a client asks for
    name: String,
    /// The record type
    #[arg(value_name = "TYPE", default_value = "A")]
    qtype: String,
    #[command(flatten)]
    format: Format,
}

pub fn run(Args { name, qtype, format }: Args, client: &mut Client<'_>) -> anyhow::Result<()> {
    client.print::<Explained>(&Request::Explain { name, qtype }, &format)
}

impl Show for Explained {
    fn show(&self, out: &mut dyn Write) -> io::Result<()> {
        self.links.iter().try_for_each(|link| link.show(out))?;
        writeln!(
            out,
            "A client asking for {} {} now gets {}.",
            self.name, self.qtype, self.description
        )?;
        if !self.vetoed.is_empty() {
            writeln!(out, "Cached data is given without these, which are vetoed or fail probes:")?;
        }
        self.vetoed.iter().try_for_each(|record| writeln!(out, "  {record}"))
    }
}

impl Show for LinkReport {
    fn show(&self, out: &mut dyn Write) -> io::Result<()> {
        writeln!(
            out,
            "{}\n  zone            {}",
            self.name,
            self.zone.as_deref().unwrap_or("none")
        )?;
        self.upstreams.iter().try_for_each(|upstream| upstream.show(out))?;
        self.host_names.iter().try_for_each(|host| host.show(out))?;
        match &self.entry {
            Some(entry) => {
                let source =
                    if entry.local { String::new() } else { format!(", from {}", entry.source) };
                writeln!(out, "  entry           {}{source}", summary(entry))?;
                contents(entry)
                    .iter()
                    .try_for_each(|record| writeln!(out, "                  {record}"))?;
            }
            None => writeln!(out, "  entry           none")?,
        }
        if let Some(failure) = &self.last_failure {
            writeln!(out, "  last failure    {}, {} ago", failure.cause, span(failure.ago))?;
            if failure.held_for > 0.0 {
                writeln!(out, "                  not asked again for {}", span(failure.held_for))?;
            }
        }
        self.guarded.iter().try_for_each(|guarded| guarded.show(out))?;
        self.watch.iter().try_for_each(|watch| watch.show(out))?;
        writeln!(out)
    }
}
