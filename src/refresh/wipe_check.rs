//! The queries of the wipe guard: does the registry still know names that it must know?
//!
//! Their replies are never cached. They go without EDNS, since only the response code matters and a
//! large service then costs the registry a small reply.

use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;

use super::context::ZoneContext;
use super::witnesses::service_of;
use crate::config::UpstreamOrder;
use crate::upstream::{Answer, Grade, RaceOptions};
use crate::wire::{Dnssec, Name, Question, Rcode, Type};

/// Long enough for one resend. A query that has no reply by then is no evidence either way.
const TIMEOUT: Duration = Duration::from_secs(1);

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
    let answers = zone.upstreams.ask(question, &options, |response, _, _| {
        // An alias exists even if its target does not.
        let exists = response.rcode == Rcode::NOERROR || !response.answer.is_empty();
        Ok(Answer { value: exists, grade: Grade::Good, negative: !exists })
    });
    answers.await.ok()?.first().map(|(exists, _)| *exists)
}

pub fn address_question(name: &Name) -> Question {
    Question { name: name.clone(), qtype: Type::A, dnssec: Dnssec::default() }
}
