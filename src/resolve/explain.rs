//! What a client would get now, worked out by the same rules and with no effect.

use std::sync::Arc;
use std::time::Duration;

use super::chain::{Asked, Chain, End};
use super::refreshes::Hold;
use super::verdict::{Standing, Verdict};
use super::{Resolver, StaleReason, Zone, local};
use crate::cache::EntryRef;
use crate::wire::{Name, Question, Records};

pub struct Explanation {
    pub steps: Vec<Step>,
    pub prospect: Prospect,
    /// What is left of the last link, if vetoes take members out of it.
    pub edited: Option<Records>,
}

/// One name of the chain.
pub struct Step {
    pub name: Name,
    pub zone: Option<Arc<Zone>>,
    /// What is held for it, even if that may no longer be served.
    pub entry: Option<EntryRef>,
    pub last_failure: Option<Hold>,
}

pub enum Prospect {
    Localhost,
    Refused(&'static str),
    Fresh,
    Stale(StaleReason),
    /// Upstream's answer if it comes within the time; otherwise a stale one or SERVFAIL.
    Wait {
        at_most: Duration,
        fallback: bool,
    },
    Failure(String),
}

impl Resolver {
    pub fn explain(&self, question: &Question) -> Explanation {
        let (routes, now) = (self.routes(), self.clock.now());
        let Question { name, qtype, dnssec } = question;
        let outside = |prospect| Explanation { steps: Vec::new(), prospect, edited: None };
        if qtype.is_transfer() {
            return outside(Prospect::Refused("zone transfers are not forwarded"));
        }
        if local::is_local(name.view()) {
            return outside(Prospect::Localhost);
        }
        let Some(zone) = routes.zone_for(name.view()) else {
            return outside(Prospect::Refused("no zone serves this name"));
        };
        let mut chain = Chain::new(Asked { name: name.view(), qtype: *qtype, dnssec: *dnssec });
        chain.walk(&routes, zone, &[], now);
        let verdict = chain.verdict(now, now, |zone, question, cause| {
            zone.would_refresh(&question, cause, now)
                .map_or_else(Standing::Failed, Standing::Running)
        });
        let whole = matches!(chain.end, End::Whole);
        let unreached = usize::from(matches!(chain.end, End::Missing(_) | End::Unrouted));
        let steps = (0..chain.links.len() + unreached).map(|index| {
            let question = chain.question(index);
            let zone = routes
                .zone_for(question.name.view())
                .filter(|_| !local::is_local(question.name.view()));
            let held = |zone: &Arc<Zone>| {
                zone.store.get(question.name.view(), *qtype, *dnssec, &zone.config().policy)
            };
            Step {
                entry: zone.and_then(held),
                last_failure: zone.and_then(|zone| zone.last_failure(&question)),
                zone: zone.cloned(),
                name: question.name,
            }
        });
        Explanation {
            steps: steps.collect(),
            edited: whole.then(|| self.without_vetoed(&chain, now)).flatten(),
            prospect: match verdict {
                Verdict::Fresh => Prospect::Fresh,
                Verdict::Stale(_, reason) => Prospect::Stale(reason),
                Verdict::Wait(until) => {
                    Prospect::Wait { at_most: until.since(now), fallback: whole }
                }
                Verdict::Fail(fault) => Prospect::Failure(fault.to_string()),
            },
        }
    }
}
