//! The queries of the wipe guard: does the registry still know names that it must know?
//!
//! Their replies are never cached. They go without EDNS, since only the response code matters and a
//! large service then costs the registry a small reply.

use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;

use super::context::ZoneContext;
use crate::base::clock::Time;
use crate::base::jitter;
use crate::cache::{Freshness, Store};
use crate::config::UpstreamOrder;
use crate::upstream::{Answer, Grade, RaceOptions, ServiceName};
use crate::wire::{Dnssec, Name, Question, Rcode, Type};

/// Long enough for one resend. A query that has no reply by then is no evidence either way.
const TIMEOUT: Duration = Duration::from_secs(1);
/// Half of the witnesses are the services that were confirmed last, which are the likeliest to exist
/// still. The others are picked at random, since services in use together may be removed together.
const WITNESSES: usize = 4;
/// How many cached names are looked at to choose them.
const SAMPLE: usize = 256;

/// What one check found.
#[derive(Default)]
pub struct Findings {
    pub sentinel_denied: bool,
    /// The services that were denied. It is empty if any witness still exists.
    vanished: Vec<Name>,
}

impl Findings {
    /// Whether at least two services besides that of `name` have vanished, and none was found.
    pub fn others_vanished(&self, name: Option<&Name>) -> bool {
        let own = name.map(service_of);
        self.vanished.iter().filter(|service| Some(*service) != own.as_ref()).count() >= 2
    }
}

/// The questions of one check.
pub struct Check {
    pub sentinel: Option<Name>,
    pub witnesses: Vec<Question>,
    /// The name whose denial began the check.
    pub denied: Option<Name>,
    /// The upstream that gave that denial. The others may be healthy, and would hide its trouble.
    pub upstream: Option<usize>,
}

impl Check {
    /// Asks all at once, so that the check takes one round trip.
    pub async fn run(self, zone: &ZoneContext) -> Findings {
        let sentinel =
            async { exists(zone, &address_question(self.sentinel.as_ref()?), self.upstream).await };
        let witnesses = async {
            let ask = async |witness: &Question| {
                (service_of(&witness.name), exists(zone, witness, self.upstream).await)
            };
            let mut replies: FuturesUnordered<_> = self.witnesses.iter().map(ask).collect();
            let mut vanished = Vec::from_iter(self.denied.as_ref().map(service_of));
            while let Some((service, exists)) = replies.next().await {
                match exists {
                    Some(true) => return Vec::new(),
                    Some(false) => vanished.push(service),
                    None => {}
                }
            }
            vanished
        };
        let (sentinel, vanished) = tokio::join!(sentinel, witnesses);
        Findings { sentinel_denied: sentinel == Some(false), vanished }
    }
}

/// Whether upstream knows the name of `question`, or `None` if it does not say.
pub async fn exists(zone: &ZoneContext, question: &Question, only: Option<usize>) -> Option<bool> {
    let options = RaceOptions {
        timeout: TIMEOUT,
        order: if only.is_some() { UpstreamOrder::Quickest } else { zone.config.upstream_order },
        only,
        edns: false,
        grace: Duration::ZERO,
        truncates_without_tc: false,
        expected_len: 0,
    };
    let answers = zone.upstreams.ask(question, &options, |response, _| {
        // An alias exists even if its target does not.
        let exists = response.rcode == Rcode::NOERROR || !response.answer.is_empty();
        Ok(Answer { value: exists, grade: Grade::Good, negative: !exists })
    });
    answers.await.ok()?.first().map(|(exists, _)| *exists)
}

pub fn address_question(name: &Name) -> Question {
    Question { name: name.clone(), qtype: Type::A, dnssec: Dnssec::default() }
}

/// One question for each of a few cached services for which `is_eligible` holds.
pub fn choose_witnesses(
    store: &Store,
    zone: &ZoneContext,
    is_eligible: impl Fn(&Name) -> bool,
    now: Time,
) -> Vec<Question> {
    let (mut candidates, mut looked_at) = (Vec::new(), 0..SAMPLE);
    let sampled = store.for_each(|name, entries| {
        let data = entries.iter().filter(|entry| {
            !entry.kind.is_negative()
                && entry.freshness(&zone.config.policy, now) != Freshness::Expired
        });
        if let Some(entry) =
            data.max_by_key(|entry| entry.confirmed()).filter(|_| is_eligible(name))
        {
            let question = Question { dnssec: Dnssec::default(), ..entry.question(name) };
            candidates.push((entry.confirmed(), question));
        }
        looked_at.next().map(drop).ok_or("the sample is large enough")
    });
    sampled.ok();
    candidates.sort();
    let mut witnesses = Vec::new();
    while witnesses.len() < WITNESSES && !candidates.is_empty() {
        let count = candidates.len() as u64;
        let index =
            if witnesses.len() < WITNESSES / 2 { count - 1 } else { jitter::within(0..count) };
        let (_, witness) = candidates.remove(index as usize);
        let service = service_of(&witness.name);
        candidates.retain(|(_, other)| service_of(&other.name) != service);
        witnesses.push(witness);
    }
    witnesses
}

/// The one name that stands for all tags, ports and pods of the service that `name` is about.
pub fn service_of(name: &Name) -> Name {
    ServiceName::of(&name.view()).and_then(|name| name.service()).unwrap_or_else(|| name.clone())
}
