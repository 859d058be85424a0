//! Carrying out the control socket's requests.

use std::io::Write;
use std::net::IpAddr;
use std::str::FromStr;
use std::time::Duration;

use anyhow::{anyhow, ensure};
use tracing::info;

use super::context::Admin;
use super::entries::{local_report, report};
use super::protocol::{Flush, Removed, ReplyWriter, Request, VetoReport, seconds};
use crate::answer::Vetoes;
use crate::cache::Selector;
use crate::wire::{Dnssec, Name, Question};

const LONGEST_VETO: Duration = Duration::from_secs(86_400);

impl Admin {
    pub(super) fn execute(
        &self,
        request: Request,
        out: &mut ReplyWriter<impl Write>,
    ) -> anyhow::Result<()> {
        match request {
            Request::Status => out.item(self.status()),
            Request::Dump { zone } => self.dump(zone.as_deref().map(parse).transpose()?, out),
            Request::Explain { name, qtype } => out.item(self.explain(&Question {
                name: parse(&name)?,
                qtype: parse(&qtype)?,
                dnssec: Dnssec::default(),
            })),
            Request::Flush(what) => out.item(self.flush(what)?),
            Request::Reload => out.item(self.process.reload()?),
            Request::Veto { address, seconds } => {
                out.item(self.veto(address.to_canonical(), seconds)?)
            }
            Request::TakeOver => Err(anyhow!("another daemon is taking over already")),
            Request::ListVetoes => self.vetoes().into_iter().try_for_each(|veto| out.item(veto)),
            Request::ClearVetoes { address } => {
                let address = address.map(|address| address.to_canonical());
                out.item(Removed {
                    removed: self.resolver.vetoes.clear(address, self.resolver.clock.now()),
                    unsent: false,
                })
            }
        }
    }

    fn dump(&self, below: Option<Name>, out: &mut ReplyWriter<impl Write>) -> anyhow::Result<()> {
        let routes = self.resolver.routes();
        for zone in below.as_ref().map_or(routes.zones(), |name| routes.meant_by(name)) {
            let config = zone.config();
            zone.store.for_each(|name, entries| {
                let wanted = below.as_ref().is_none_or(|below| name.is_within(below.view()));
                let entries = if wanted { entries } else { &[] };
                entries.iter().try_for_each(|entry| out.item(report(zone, &config, name, entry)))
            })?;
        }
        routes.local.for_each(|name, answer| {
            let wanted = below.as_ref().is_none_or(|below| name.is_within(below.view()));
            if wanted { out.item(local_report(name, answer.into())) } else { Ok(()) }
        })
    }

    fn flush(&self, what: Flush) -> anyhow::Result<Removed> {
        let selector = match &what {
            Flush::Name { name, qtype } => {
                Selector::Name(parse(name)?, qtype.as_deref().map(parse).transpose()?)
            }
            Flush::Zone(zone) => Selector::Below(parse(zone)?),
            Flush::Stale => Selector::Stale,
            Flush::All => Selector::All,
        };
        let removed = self.resolver.flush(&selector);
        self.process.flushed();
        info!(what = what.to_string(), removed, "flushed");
        Ok(Removed { removed, unsent: !self.resolver.fleet.wait_for_flushes() })
    }

    fn veto(&self, address: IpAddr, span: f64) -> anyhow::Result<VetoReport> {
        let span = Duration::try_from_secs_f64(span)
            .ok()
            .filter(|span| !span.is_zero() && *span <= LONGEST_VETO);
        let span = span.ok_or_else(|| anyhow!("a veto lasts more than 0 s and at most a day"))?;
        let now = self.resolver.clock.now();
        ensure!(
            self.resolver.routes().zones().iter().any(|zone| zone.takes_vetoes()),
            "no zone takes vetoes: that needs `discovery = true` or `probe`"
        );
        ensure!(
            self.resolver.vetoes.add(address, now + span, now),
            "{} addresses are vetoed already, which is the limit",
            Vetoes::LIMIT
        );
        info!(%address, seconds = seconds(span), "vetoed");
        Ok(VetoReport { address, port: None, zone: None, left: Some(seconds(span)) })
    }

    fn vetoes(&self) -> Vec<VetoReport> {
        let now = self.resolver.clock.now();
        let reported = self.resolver.vetoes.list(now).into_iter();
        let mut vetoes: Vec<_> = reported
            .map(|(address, until)| VetoReport {
                address,
                port: None,
                zone: None,
                left: Some(seconds(until.since(now))),
            })
            .collect();
        for zone in self.resolver.routes().zones() {
            vetoes.extend(self.dead_members(zone).into_iter().map(|member| VetoReport {
                address: member.ip(),
                port: Some(member.port()),
                zone: Some(zone.label()),
                left: None,
            }));
        }
        vetoes
    }
}

fn parse<T: FromStr<Err = String>>(text: &str) -> anyhow::Result<T> {
    text.parse().map_err(anyhow::Error::msg)
}
