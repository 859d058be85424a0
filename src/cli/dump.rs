//! `holdfast dump`: every entry, one to a line.

use std::io::{self, Write};

use super::client::{Client, Format, Show, span};
use crate::admin::protocol::{EntryReport, Request};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// Only a configured zone, or any other name and all below it
    zone: Option<String>,
    #[command(flatten)]
    format: Format,
}

pub fn run(args: Args, client: &mut Client<'_>) -> anyhow::Result<()> {
    client.print_list::<EntryReport>(
        &Request::Dump { zone: args.zone },
        &args.format,
        "No entries.",
    )
}

impl Show for EntryReport {
    fn show(&self, out: &mut dyn Write) -> io::Result<()> {
        writeln!(
            out,
            "{} {}  {}  {}",
            self.name,
            self.qtype,
            summary(self),
            contents(self).join(", ")
        )
    }
}

/// `stale, age 42s, ttl 30s, window 59m48s`, or `local, ttl 60s, from hosts-file /etc/hosts:3`.
pub fn summary(entry: &EntryReport) -> String {
    if entry.local {
        return format!("local, ttl {}s, from {}", entry.ttl, entry.source);
    }
    let marks = [
        (entry.watched, ", watched"),
        (entry.dnssec_ok, ", DO"),
        (entry.checking_disabled, ", CD"),
    ];
    let marks: String = marks.into_iter().filter_map(|(set, mark)| set.then_some(mark)).collect();
    format!(
        "{}{marks}, age {}, ttl {}s, window {}",
        entry.state,
        span(entry.age),
        entry.ttl,
        span(entry.window_left)
    )
}

/// The records, or the kind of negative answer.
pub fn contents(entry: &EntryReport) -> &[String] {
    if entry.records.is_empty() { std::slice::from_ref(&entry.answer) } else { &entry.records }
}
