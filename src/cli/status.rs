//! `holdfast status`: prints each zone's upstreams, entries and watches.

use std::io::{self, Write};

use bytesize::ByteSize;

use super::client::{Client, Format, Show, counted, span};
use crate::admin::protocol::{
    DisputeStatus, GuardStatus, HostNameStatus, LocalStatus, Request, SharedCacheStatus, Status,
    UpstreamStatus, WatchSummary, ZoneStatus,
};
use crate::config::keys;

pub fn run(format: &Format, client: &mut Client<'_>) -> anyhow::Result<()> {
    client.print::<Status>(&Request::Status, format)
}

impl Show for Status {
    fn show(&self, out: &mut dyn Write) -> io::Result<()> {
        writeln!(out, "holdfast {}, up {}", self.version, span(self.uptime))?;
        self.zones.iter().try_for_each(|zone| zone.show(out))?;
        self.shared_cache.iter().try_for_each(|shared| shared.show(out))?;
        if !self.local.is_empty() {
            writeln!(out, "\nlocal data")?;
        }
        self.local.iter().try_for_each(|source| source.show(out))
    }
}

impl Show for SharedCacheStatus {
    fn show(&self, out: &mut dyn Write) -> io::Result<()> {
        writeln!(out, "\nshared cache {}", self.prefix)?;
        let (addresses, since) = (self.addresses.join(", "), span(self.since));
        let error = self.error.as_ref().map_or(String::new(), |error| format!(": {error}"));
        writeln!(out, "  server          {addresses} {}{error}; for {since}", self.state)?;
        writeln!(out, "  zones           {}", self.zones.join(", "))?;
        let names = counted(self.queued_writes as u64, "name", "names");
        let flushes = counted(self.unsent_flushes as u64, "flush", "flushes");
        writeln!(out, "  to write        {names}, {flushes}")?;
        let ignored = counted(self.ignored, "value", "values");
        writeln!(out, "  answers         {} from the fleet; {ignored} ignored", self.answers)
    }
}

impl Show for LocalStatus {
    fn show(&self, out: &mut dyn Write) -> io::Result<()> {
        let records = (self.kind != keys::LOCAL_DOMAINS)
            .then(|| counted(self.records as u64, "record", "records"));
        let parts = [self.name.as_deref(), self.file.as_deref(), records.as_deref()];
        writeln!(
            out,
            "  {:<15} {}",
            self.kind,
            Vec::from_iter(parts.into_iter().flatten()).join(", ")
        )?;
        self.problems.iter().try_for_each(|problem| writeln!(out, "                  {problem}"))
    }
}

impl Show for ZoneStatus {
    fn show(&self, out: &mut dyn Write) -> io::Result<()> {
        writeln!(out, "\nzone {}{}", self.name, if self.discovery { " (discovery)" } else { "" })?;
        self.upstreams.iter().try_for_each(|upstream| upstream.show(out))?;
        if self.upstreams_kept {
            writeln!(out, "                  kept: resolv.conf now lists no other nameserver")?;
        }
        self.host_names.iter().try_for_each(|host| host.show(out))?;
        writeln!(out, "  client timeout  {:.0} ms", self.client_timeout_ms)?;
        let (used, capacity) = (ByteSize(self.bytes), ByteSize(self.capacity_bytes));
        writeln!(
            out,
            "  entries         {} fresh, {} stale, {} kept as fallback; {used} of {capacity}",
            self.fresh_entries,
            self.served_stale_entries,
            self.stale_entries.saturating_sub(self.served_stale_entries)
        )?;
        write!(out, "  queries         {}", self.queries)?;
        match self.hit_share {
            Some(share) => writeln!(
                out,
                "; {:.1}% hits, {} stale, {} failed",
                share * 100.0,
                self.stale_answers,
                self.failures
            )?,
            None => writeln!(out)?,
        }
        if let Some(oldest) = &self.oldest_stale {
            writeln!(
                out,
                "  oldest stale    {} {}, age {}",
                oldest.name,
                oldest.qtype,
                span(oldest.age)
            )?;
        }
        self.guarded.iter().try_for_each(|guarded| guarded.show(out))?;
        for DisputeStatus { name, qtype, upstreams, tie } in &self.disputes {
            let upstreams =
                if upstreams.is_empty() { "the upstreams".into() } else { upstreams.join(", ") };
            let result = if *tie { "a tie" } else { "outvoted" };
            writeln!(out, "  disagreement    {upstreams} on {name} {qtype}: {result}")?;
        }
        self.watch.iter().try_for_each(|watch| watch.show(out))?;
        self.dead_members.iter().try_for_each(|member| writeln!(out, "  dead member     {member}"))
    }
}

impl Show for HostNameStatus {
    fn show(&self, out: &mut dyn Write) -> io::Result<()> {
        let addresses = Vec::from_iter(self.addresses.iter().map(ToString::to_string)).join(", ");
        let state = match (&self.error, addresses.is_empty()) {
            (None, true) => "is being looked up".to_owned(),
            (None, false) => format!("is {addresses}"),
            (Some(error), true) => format!("cannot be looked up: {error}"),
            (Some(error), false) => {
                format!("was {addresses}, and cannot be looked up now: {error}")
            }
        };
        writeln!(out, "  host name       {} {state}", self.name)
    }
}

impl Show for GuardStatus {
    fn show(&self, out: &mut dyn Write) -> io::Result<()> {
        writeln!(out, "  wipe guard      denials in {} are doubted: {}", self.domain, self.reason)
    }
}

impl Show for UpstreamStatus {
    fn show(&self, out: &mut dyn Write) -> io::Result<()> {
        let state = match (self.up, self.latency_ms, &self.error) {
            (false, _, None) => "down: no replies".to_owned(),
            (false, _, Some(error)) => format!("down: {error}"),
            (true, _, Some(error)) => format!("failing: {error}"),
            (true, Some(latency), None) => format!("up, {latency:.1} ms"),
            (true, None, None) => "not heard from yet".to_owned(),
        };
        writeln!(out, "  upstream        {} {state}", self.address)
    }
}

impl Show for WatchSummary {
    fn show(&self, out: &mut dyn Write) -> io::Result<()> {
        for watch in &self.services {
            let state =
                watch.error.as_ref().map_or("live".to_owned(), |error| format!("broken: {error}"));
            let proof = watch
                .since_proof
                .map_or("no proof yet".to_owned(), |ago| format!("last proof {} ago", span(ago)));
            writeln!(out, "  watch           {} {state}; {proof}", watch.service)?;
        }
        writeln!(
            out,
            "  watch checks    {} found in the zone",
            counted(self.differences, "difference", "differences")
        )
    }
}
