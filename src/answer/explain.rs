//! What a client would get now, worked out by the same rules and with no effect.

use std::sync::Arc;
use std::time::Duration;

use super::lookup::stand_in;
use super::resolver::Resolver;
use super::stats::StaleReason;
use super::verdict::{RefreshState, Verdict};
use super::walk::{Chain, End, QuestionRef};
use super::zone::Zone;
use crate::cache::EntryRef;
use crate::local::{LocalEntry, localhost};
use crate::refresh::Hold;
use crate::wire::{Name, Question, Rcode, Records};

pub struct Explanation {
    pub steps: Vec<Step>,
    pub prediction: Prediction,
    /// What is left of the last link, if vetoes take members out of it.
    pub edited: Option<Records>,
}

/// One name of the chain.
pub struct Step {
    pub name: Name,
    pub zone: Option<Arc<Zone>>,
    /// What is cached for it, even if that may no longer be served.
    pub entry: Option<EntryRef>,
    /// The answer for a local name, which has no zone and nothing cached.
    pub local: Option<LocalEntry>,
    pub last_failure: Option<Hold>,
}

pub enum Prediction {
    Localhost,
    Refused(&'static str),
    Fresh,
    Stale(StaleReason),
    /// Upstream's answer if it comes within the time; otherwise a stale one, or else this response code.
    Wait {
        at_most: Duration,
        otherwise: Option<Rcode>,
    },
    Failure {
        rcode: Rcode,
        cause: String,
    },
}

impl Resolver {
    pub fn explain(&self, question: &Question) -> Explanation {
        let (routes, now) = (self.routes(), self.clock.now());
        let Question { name, qtype, dnssec } = question;
        let outside = |prediction| Explanation { steps: Vec::new(), prediction, edited: None };
        if qtype.is_transfer() {
            return outside(Prediction::Refused("zone transfers are not forwarded"));
        }
        if localhost::covers(name.view()) {
            return outside(Prediction::Localhost);
        }
        let mut chain =
            Chain::new(QuestionRef { name: name.view(), qtype: *qtype, dnssec: *dnssec });
        chain.walk(&routes, &[], now);
        if chain.links.is_empty() && matches!(chain.end, End::Unrouted) {
            return outside(Prediction::Refused("no zone serves this name"));
        }
        let verdict = chain.verdict(now, now, |zone, question, cause| {
            zone.refresher
                .would_start(&question, cause, now)
                .map_or_else(RefreshState::Failed, RefreshState::Running)
        });
        let whole = matches!(chain.end, End::Whole);
        let unreached = usize::from(matches!(chain.end, End::Missing(_) | End::Unrouted));
        let steps = (0..chain.links.len() + unreached).map(|index| {
            let question = chain.question(index);
            let local = routes.local.lookup(question.name.view(), *qtype);
            let zone = routes.zone_for(question.name.view(), *qtype).filter(|_| local.is_none());
            let cached = |zone: &Arc<Zone>| {
                let served = chain.links.get(index).map(|link| link.entry.clone());
                served.or_else(|| zone.store.get(&question))
            };
            Step {
                entry: zone.and_then(cached),
                last_failure: zone.and_then(|zone| zone.refresher.last_failure(&question)),
                zone: zone.cloned(),
                local: local.map(LocalEntry::from),
                name: question.name,
            }
        });
        let in_outage = || {
            chain
                .first_zone()
                .and_then(|zone| stand_in(&chain, zone, now))
                .unwrap_or(Rcode::SERVFAIL)
        };
        Explanation {
            steps: steps.collect(),
            edited: whole.then(|| self.vetoes.apply(&chain, now)).flatten(),
            prediction: match verdict {
                Verdict::Fresh => Prediction::Fresh,
                Verdict::Stale(staleness) => Prediction::Stale(staleness.reason),
                Verdict::Wait(until) => Prediction::Wait {
                    at_most: until.since(now),
                    otherwise: (!whole).then(in_outage),
                },
                Verdict::Fail(failure) => Prediction::Failure {
                    rcode: if failure.is_outage() { in_outage() } else { Rcode::SERVFAIL },
                    cause: failure.to_string(),
                },
            },
        }
    }
}
