//! What upstreams have told the resolver: what it may still hold, and what it surely does.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use hickory_proto::rr::RecordType;

use super::chain::{Link, Question, Value};
use super::moment::Moment;
use crate::testing::simulation::universe::{ZONES, service_of, zone_of};

const PROOF_TERM: Duration = Duration::from_secs(15);

#[derive(Default)]
pub struct Facts {
    by_name: BTreeMap<&'static str, Vec<Fact>>,
    /// What the watch last heard of each service and when, unless it has broken since.
    proofs: BTreeMap<String, (Vec<IpAddr>, Duration)>,
    pub window: Duration,
    /// The cache is so small that anything may be evicted.
    pub evictable: bool,
}

pub struct Fact {
    pub link: Link,
    /// When the refresh that brought it began, which orders facts.
    pub requested: Duration,
    pub learned: Moment,
    /// The latest time from which its TTL may be counted: a watch moves this on.
    pub confirmed: Duration,
    /// The TTL that it came with, which holds for the clients that waited for it whatever a reload does.
    pub given_ttl: u32,
    /// Upstream marked it as stale.
    pub relayed: bool,
    /// It may not be served as fresh: its upstreams have been replaced.
    pub fallback_only: bool,
    /// Another type's answer is at odds with it, so the resolver may have stopped serving it as fresh.
    pub contradicted: bool,
    pub standing: Standing,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Standing {
    Held,
    /// The resolver is free to have it or not.
    Unsure,
    /// Replaced or flushed. Only a client that was already waiting may still get it.
    Gone(Moment),
}

impl Facts {
    /// Every fact that could answer `question` for a client that arrived `since`.
    pub fn answering(&self, question: Question, since: Moment) -> impl Iterator<Item = &Fact> {
        self.by_name.get(question.name).into_iter().flatten().filter(move |fact| {
            let any_type = !matches!(fact.link.value, Value::Addresses(_));
            (any_type || fact.link.question.qtype == question.qtype)
                && !matches!(fact.standing, Standing::Gone(gone) if gone < since)
        })
    }

    /// The whole chain for a client that `arrived`, if no link of it can be lacking before `until`.
    pub fn sure_chain(
        &self,
        mut question: Question,
        arrived: Moment,
        until: Duration,
    ) -> Option<Vec<&Fact>> {
        let mut chain = Vec::new();
        while chain.len() <= 16 {
            // A client keeps what it has waited for, even if the cache does not.
            let counts = |fact: &&Fact| fact.is_live() || fact.learned > arrived;
            let facts = Vec::from_iter(self.answering(question, arrived).filter(counts));
            // Another type's alias or denial is owed to nobody, since it may be wrong for this type.
            let facts = Vec::from_iter(
                facts.into_iter().filter(|it| it.link.question.qtype == question.qtype),
            );
            let fact = *facts.iter().min_by_key(|fact| fact.link.question != question)?;
            facts.iter().all(|fact| self.is_held(fact, until)).then_some(())?;
            // With no window there are no stale answers, and the other DO bit's is always one.
            (fact.link.question == question || !self.window.is_zero()).then_some(())?;
            chain.push(fact);
            match fact.link.value {
                Value::Alias(target) => question.name = target,
                _ => return Some(chain),
            }
        }
        None
    }

    /// Whether a live watch says the same as `fact`.
    pub fn is_vouched_for(&self, fact: &Fact, now: Duration) -> bool {
        self.proof_of(&fact.link).is_some_and(|proof| now < proof + PROOF_TERM)
    }

    /// The latest that `fact` may be served.
    pub fn window_end(&self, fact: &Fact) -> Duration {
        fact.confirmed + fact.lifetime() + self.window_of(fact)
    }

    /// Whether the resolver surely holds something newer that `new` is at odds with.
    pub fn overtakes(&self, new: &Fact, now: Duration) -> bool {
        self.rivals(new).any(|old| {
            old.requested > new.requested
                && replaces(&new.link, &old.link)
                && self.is_held(old, now)
        })
    }

    /// Returns whether `new` replaced something that said otherwise.
    pub fn learn(&mut self, mut new: Fact, now: Moment) -> bool {
        if self.rivals(&new).any(|old| old.requested > new.requested) {
            new.standing.doubt();
            new.contradicted = true;
        }
        // A later reply that was not cached overtakes those with the other DO bit, even if they agree.
        let Question { name, qtype, .. } = new.link.question;
        let mut known = self.by_name.get(name).into_iter().flatten();
        if known.any(|old| {
            old.link.question.qtype == qtype && old.link.ttl == 0 && old.requested > new.requested
        }) {
            new.standing.doubt();
        }
        new.confirmed = new.confirmed.max(self.proof_of(&new.link).unwrap_or_default());
        let mut facts = self.by_name.remove(new.link.question.name).unwrap_or_default();
        let mut replaced = false;
        for old in facts.iter_mut().filter(|old| old.is_live() && at_odds(&new.link, &old.link)) {
            old.contradicted |= !replaces(&new.link, &old.link);
            if new.standing == Standing::Held && replaces(&new.link, &old.link) {
                old.standing = Standing::Gone(now);
                replaced |= old.link.value != new.link.value;
            } else {
                old.standing.doubt();
            }
        }
        facts.push(new);
        self.by_name.insert(facts[0].link.question.name, facts);
        replaced
    }

    /// Upstream's stale data is good for those who waited for it, and then for what is left of the
    /// window of the expired data that it displaces.
    pub fn relay(&mut self, link: Link, requested: Duration, now: Moment) {
        let displaced = || self.answering(link.question, now).filter(|old| old.is_live());
        let ttl = displaced().map(|old| old.link.ttl).max();
        let expiry = displaced().map(|old| old.confirmed + old.lifetime()).max();
        if let Some((ttl, expiry)) = ttl.zip(expiry) {
            let time = expiry - Duration::from_secs(ttl.into());
            let heir = Fact::new(Link { ttl, ..link.clone() }, now.time, Moment { index: 0, time });
            self.learn(Fact { standing: Standing::Unsure, fallback_only: true, ..heir }, now);
        }
        let relayed = Fact::new(link, requested, now);
        self.learn(Fact { relayed: true, standing: Standing::Gone(now), ..relayed }, now);
    }

    pub fn hear_watch(&mut self, service: &str, addresses: Option<&[IpAddr]>, now: Duration) {
        self.proofs.remove(service);
        let Some(addresses) = addresses else { return };
        self.proofs.insert(service.to_owned(), (addresses.to_vec(), now));
        let names = self.by_name.iter_mut().filter(|(name, _)| service_of(name) == Some(service));
        for fact in names.flat_map(|(_, facts)| facts) {
            if fact.is_live() && agrees(&fact.link, addresses) {
                fact.confirmed = now;
            }
        }
    }

    /// Ends the TTL of the facts whose upstreams have all been replaced.
    pub fn make_fallbacks(&mut self, moved: impl Fn(Question) -> bool, now: Duration) {
        for fact in self.by_name.values_mut().flatten().filter(|fact| moved(fact.link.question)) {
            // A watch may have renewed it or not, so its age is not known.
            if fact.confirmed != fact.learned.time {
                fact.standing.doubt();
            }
            fact.link.ttl = fact.link.ttl.min(((now - fact.learned.time).as_secs() as u32).max(1));
            fact.fallback_only = true;
        }
    }

    pub fn end_watches(&mut self) {
        self.proofs.clear();
    }

    /// Gives each live fact the standing that `judge` returns, if any.
    pub fn revise(&mut self, judge: impl Fn(&Self, &Fact) -> Option<Standing>) {
        let judge = |fact: &Fact| judge(self, fact).filter(|_| fact.is_live());
        let verdicts = Vec::from_iter(self.by_name.values().flatten().map(judge));
        for (fact, verdict) in self.by_name.values_mut().flatten().zip(verdicts) {
            fact.standing = verdict.unwrap_or(fact.standing);
        }
    }

    pub fn may_be_fresh(&self, fact: &Fact, now: Duration) -> bool {
        !fact.fallback_only && now < fact.confirmed + fact.lifetime()
            || self.is_vouched_for(fact, now)
    }

    /// Whether the resolver must have `fact`, and be able to serve it, at `time`.
    pub fn is_held(&self, fact: &Fact, time: Duration) -> bool {
        fact.standing == Standing::Held
            && !(fact.fallback_only && self.window.is_zero())
            && !self.evictable
            && time < fact.first_expiry() + self.window_of(fact)
    }

    fn window_of(&self, fact: &Fact) -> Duration {
        let kept = fact.link.ttl > 0 || is_discovery(&fact.link);
        if kept { self.window } else { Duration::ZERO }
    }

    /// Those that are gone too, since the resolver may remember that they came.
    fn rivals(&self, new: &Fact) -> impl Iterator<Item = &Fact> {
        let facts = self.by_name.get(new.link.question.name).into_iter().flatten();
        facts.filter(|old| at_odds(&new.link, &old.link))
    }

    fn proof_of(&self, link: &Link) -> Option<Duration> {
        let (addresses, time) = self.proofs.get(service_of(link.question.name)?)?;
        agrees(link, addresses).then_some(*time)
    }
}

impl Fact {
    pub fn new(link: Link, requested: Duration, learned: Moment) -> Self {
        Self {
            given_ttl: link.ttl,
            link,
            requested,
            learned,
            confirmed: learned.time,
            relayed: false,
            fallback_only: false,
            contradicted: false,
            standing: Standing::Held,
        }
    }

    pub fn lifetime(&self) -> Duration {
        Duration::from_secs(self.link.ttl.into())
    }

    /// When it expires if no watch speaks for it.
    pub fn first_expiry(&self) -> Duration {
        self.learned.time + self.lifetime()
    }

    fn is_live(&self) -> bool {
        !matches!(self.standing, Standing::Gone(_))
    }
}

impl Standing {
    fn doubt(&mut self) {
        if *self == Self::Held {
            *self = Self::Unsure;
        }
    }
}

/// A reply speaks for its own type, and for the other DO bit too if it says something else.
fn replaces(new: &Link, old: &Link) -> bool {
    new.question == old.question
        || new.question.qtype == old.question.qtype && new.value != old.value
}

/// Whether `new` replaces `old`, or disagrees with it on what the name is.
fn at_odds(new: &Link, old: &Link) -> bool {
    let both_have_addresses =
        matches!((&new.value, &old.value), (Value::Addresses(_), Value::Addresses(_)));
    replaces(new, old) || !both_have_addresses && new.value != old.value
}

fn is_discovery(link: &Link) -> bool {
    ZONES[zone_of(link.question.name)].discovery
}

/// The members of the universe's services are all IPv4.
fn agrees(link: &Link, members: &[IpAddr]) -> bool {
    match &link.value {
        Value::NoName => members.is_empty(),
        _ if members.is_empty() => false,
        Value::Addresses(addresses) => link.question.qtype != RecordType::A || addresses == members,
        Value::Alias(_) => false,
    }
}
