//! Entries and chains, as `dump` and `explain` report them.

use super::context::Admin;
use super::protocol::{EntryReport, EntryState, Explained, FailureReport, LinkReport, seconds};
use super::status::{guarded, host_names, label, upstreams};
use crate::answer::{Explanation, Prediction, StaleReason, Zone};
use crate::cache::{Entry, Freshness, Kind};
use crate::config;
use crate::local::LocalEntry;
use crate::upstream::Failure;
use crate::wire::{Name, NameRef, Question, Rcode, Records, Role};

pub fn report(zone: &Zone, config: &config::Zone, name: &Name, entry: &Entry) -> EntryReport {
    let (policy, now) = (&config.policy, zone.clock.now());
    EntryReport {
        name: name.to_string(),
        qtype: entry.qtype.to_string(),
        zone: zone.label(),
        state: match entry.freshness(policy, now) {
            Freshness::Fresh { .. } => EntryState::Fresh,
            Freshness::Stale { .. } => EntryState::Stale,
            Freshness::Expired => EntryState::Expired,
        },
        answer: kind_name(entry.kind).to_owned(),
        local: false,
        dnssec_ok: entry.dnssec.ok(),
        checking_disabled: entry.dnssec.checking_disabled(),
        watched: entry.is_leased(now),
        age: seconds(now.since(entry.confirmed())),
        ttl: entry.ttl,
        window_left: seconds(entry.window_end(policy).since(now)),
        source: match config.upstreams.get(usize::from(entry.source)) {
            Some(upstream) => upstream.to_string(),
            None if entry.source == Entry::FLEET => "the fleet".to_owned(),
            None => "a former upstream".to_owned(),
        },
        records: texts(&entry.records),
    }
}

/// Local data is always fresh, so it has no age and no window.
pub fn local_report(
    name: NameRef<'_>,
    LocalEntry { entry, zone, source }: LocalEntry,
) -> EntryReport {
    EntryReport {
        name: name.to_string(),
        qtype: entry.qtype.to_string(),
        zone: zone.map_or_else(|| "local".to_owned(), |zone| label(zone.view())),
        state: EntryState::Fresh,
        answer: kind_name(entry.kind).to_owned(),
        local: true,
        dnssec_ok: false,
        checking_disabled: false,
        watched: false,
        age: 0.0,
        ttl: entry.ttl,
        window_left: 0.0,
        source,
        records: texts(&entry.records),
    }
}

fn kind_name(kind: Kind) -> &'static str {
    match kind {
        Kind::Data => "DATA",
        Kind::Alias => "CNAME",
        Kind::NoData => "NODATA",
        Kind::NxDomain => "NXDOMAIN",
    }
}

fn texts(records: &Records) -> Vec<String> {
    let shown = records.iter().filter(|record| record.role != Role::Authority);
    shown.map(|record| format!("{} {}", record.rtype, record.text())).collect()
}

impl Admin {
    pub(super) fn explain(&self, question: &Question) -> Explained {
        let Explanation { steps, prediction, edited } = self.resolver.explain(question);
        let now = self.resolver.clock.now();
        let mut vetoed = Vec::new();
        if let Some((entry, kept)) = steps.last().and_then(|last| last.entry.as_ref()).zip(edited) {
            let is_kept = |data: &[u8]| kept.members().any(|member| member.record.data == data);
            vetoed = texts(&entry.records.retain_members(|member| !is_kept(member.record.data)));
        }
        let failures = steps.iter().filter_map(|step| step.last_failure.as_ref());
        let answered = failures.map(|hold| hold.failure.clone()).find(Failure::is_answer);
        let links = steps.into_iter().map(|step| LinkReport {
            name: step.name.to_string(),
            zone: match &step.local {
                Some(local) => local.zone.as_ref().map(|zone| label(zone.view())),
                None => step.zone.as_ref().map(|zone| zone.label()),
            },
            upstreams: step.zone.as_deref().map(upstreams).unwrap_or_default(),
            host_names: step.zone.as_deref().map(host_names).unwrap_or_default(),
            guarded: step.zone.as_deref().map(guarded).unwrap_or_default(),
            entry: step
                .zone
                .as_ref()
                .zip(step.entry)
                .map(|(zone, entry)| report(zone, &zone.config(), &step.name, &entry))
                .or_else(|| Some(local_report(step.name.view(), step.local?))),
            last_failure: step.last_failure.map(|hold| FailureReport {
                cause: hold.failure.to_string(),
                ago: seconds(now.since(hold.failed)),
                held_for: if hold.failure.is_answer() {
                    0.0
                } else {
                    seconds(hold.until.since(now))
                },
            }),
            watch: step.zone.and_then(|zone| self.watch_summary(&zone, Some(&step.name))),
        });
        let (outcome, description) = describe(prediction, answered);
        let explained = Explained {
            name: question.name.to_string(),
            qtype: question.qtype.to_string(),
            links: links.collect(),
            outcome: outcome.to_owned(),
            description,
            vetoed,
        };
        self.explain_fleet(question, explained)
    }
}

/// `answered` is a link's last failure, if upstream gave an answer then that was not taken as new.
fn describe(prediction: Prediction, answered: Option<Failure>) -> (&'static str, String) {
    match prediction {
        Prediction::Localhost => {
            ("localhost", "the loopback address, from the resolver itself".into())
        }
        Prediction::Refused(cause) => ("refused", format!("REFUSED: {cause}")),
        Prediction::Fresh => ("fresh", "a fresh answer at once".into()),
        Prediction::Failure { rcode, cause } => {
            let outcome = if rcode == Rcode::SERVFAIL { "servfail" } else { "unknown" };
            (outcome, format!("{rcode} at once: {cause}"))
        }
        // Upstream answers in time here, so the client timeout is not what decides.
        Prediction::Wait { otherwise: None, .. } if let Some(failure) = answered => {
            ("stale", format!("a stale answer unless upstream now answers otherwise: {failure}"))
        }
        Prediction::Wait { at_most, otherwise } => {
            let otherwise = otherwise.map_or("the stale one".into(), |rcode| rcode.to_string());
            (
                "wait",
                format!(
                    "upstream's answer if it comes within {} ms, or else {otherwise}",
                    at_most.as_millis()
                ),
            )
        }
        Prediction::Stale(reason) => {
            let reason = match reason {
                StaleReason::Timeout => "its refresh has outlasted the client timeout",
                StaleReason::Failure => "its last refresh failed",
                StaleReason::Down => "every upstream is down",
                StaleReason::Overloaded => "too many refreshes are under way",
                StaleReason::Upstream => "upstream has nothing newer",
                StaleReason::Slow => "the zone's refreshes all outlast the client timeout",
                StaleReason::Doubted => "upstream's denial is doubted",
                StaleReason::Disputed => "the replicas disagree",
                StaleReason::NoLeader => "the registry has no leader",
                StaleReason::NoWait => "the client timeout is 0",
            };
            ("stale", format!("a stale answer at once: {reason}"))
        }
    }
}
