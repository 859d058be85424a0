//! Choosing the cached services that a check of the wipe guard asks for again.

use super::context::ZoneContext;
use crate::base::clock::Time;
use crate::base::jitter;
use crate::cache::{Entry, Freshness, Kind, Store};
use crate::upstream::ServiceName;
use crate::wire::{Dnssec, Name, Question, Type};

/// Half of the witnesses are the services that were confirmed last, which are the likeliest to exist
/// still. The others are picked at random, since services in use together may be removed together.
const WITNESSES: usize = 4;
/// How many cached names are looked at to choose them.
const SAMPLE: usize = 256;

/// Which services may be witnesses.
pub struct Eligible<'a> {
    pub domain: &'a Name,
    /// The domain of the names that say none.
    pub default_domain: &'a Name,
    /// The denied service, and the sentinels, which a registry puts back at once after a wipe.
    pub except: Vec<Name>,
}

/// One question for each of a few cached services.
pub fn choose_witnesses(
    store: &Store,
    zone: &ZoneContext,
    eligible: &Eligible<'_>,
    now: Time,
) -> Vec<Question> {
    let (mut candidates, apex) = (sample(store, zone, now), Name::from(&zone.config.name));
    candidates.retain(|it| it.service != apex && !eligible.except.contains(&it.service));
    // Beside services, a registry has names of its own that outlive a wipe, such as its nameserver.
    if candidates.iter().any(|it| it.domain.is_some()) {
        candidates.retain(|it| it.domain.is_some());
    }
    candidates.sort_by(|a, b| (a.confirmed, &a.question).cmp(&(b.confirmed, &b.question)));
    let of_domain = |domain: &Name| {
        let is_in =
            |it: &&Candidate| it.domain.as_ref().unwrap_or(eligible.default_domain) == domain;
        pick(candidates.iter().filter(is_in).collect())
    };
    let mut witnesses = of_domain(eligible.domain);
    // Consul's SRV targets name their datacenter, although its services are asked for without it.
    if witnesses.len() < 2 && eligible.domain != eligible.default_domain {
        witnesses.extend(of_domain(eligible.default_domain));
        witnesses.truncate(WITNESSES);
    }
    witnesses
}

/// The one name that stands for all tags, ports and pods of the service that `name` is about.
pub fn service_of(name: &Name) -> Name {
    ServiceName::of(&name.view()).and_then(|name| name.service()).unwrap_or_else(|| name.clone())
}

struct Candidate {
    question: Question,
    confirmed: Time,
    service: Name,
    /// `None` if the name is not in the form of Consul's or Kubernetes' services.
    domain: Option<Name>,
}

/// Some cached names that have members, but no nodes or prepared queries.
fn sample(store: &Store, zone: &ZoneContext, now: Time) -> Vec<Candidate> {
    let has_members = |entry: &Entry| {
        let is_member_type = [Type::A, Type::AAAA, Type::SRV].contains(&entry.qtype);
        (entry.kind == Kind::Alias || entry.kind == Kind::Data && is_member_type)
            && entry.freshness(&zone.config.policy, now) != Freshness::Expired
    };
    let (mut candidates, mut looked_at) = (Vec::new(), 0..SAMPLE);
    let sampled = store.for_each(|name, entries| {
        let view = name.view();
        let parts = ServiceName::of(&view);
        let latest = entries.iter().filter(|it| has_members(it)).max_by_key(|it| it.confirmed());
        if let Some(entry) = latest
            && parts.as_ref().is_none_or(|it| it.service().is_some())
        {
            candidates.push(Candidate {
                question: Question { dnssec: Dnssec::default(), ..entry.question(name) },
                confirmed: entry.confirmed(),
                service: service_of(name),
                domain: parts.map(|it| it.domain.owned()),
            });
        }
        looked_at.next().map(drop).ok_or("the sample is large enough")
    });
    sampled.ok();
    candidates
}

/// `candidates` has the one that was confirmed last at its end.
fn pick(mut candidates: Vec<&Candidate>) -> Vec<Question> {
    let mut witnesses = Vec::new();
    while witnesses.len() < WITNESSES && !candidates.is_empty() {
        let count = candidates.len() as u64;
        let index =
            if witnesses.len() < WITNESSES / 2 { count - 1 } else { jitter::within(0..count) };
        let witness = candidates.remove(index as usize);
        candidates.retain(|other| other.service != witness.service);
        witnesses.push(witness.question.clone());
    }
    witnesses
}
