//! The one path from a query to its reply, taken by every transport and again after each fetch.

use std::fmt::{self, Display};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use smallvec::SmallVec;
use tracing::debug;

use super::chain::{Asked, Chain, MAX_ALIASES, State};
use super::verdict::Verdict;
use super::waiter::Progress;
use super::{Cause, Outcome, Resolver, StaleReason, Unresolved, Waiter, local, rotation};
use crate::base::clock::Time;
use crate::cache::Kind;
use crate::wire::{self, ExtendedError, NameBuf, Query, Rcode, Reply};

/// What a transport knows of whoever is asking.
#[derive(Debug, Clone, Copy)]
pub struct Client {
    pub addr: SocketAddr,
    pub allowed: bool,
    /// The most that a datagram to it may hold, whatever it advertises. `None` over a stream.
    pub max_datagram: Option<u16>,
    /// Whether the transport has room for one more query that waits.
    pub may_wait: bool,
}

impl Resolver {
    /// Appends the reply to `packet` to `out`, or returns what will have it later, or does neither
    /// if the packet deserves none.
    pub fn serve(
        self: &Arc<Self>,
        packet: &[u8],
        client: Client,
        now: Time,
        out: &mut Vec<u8>,
    ) -> Option<Waiter> {
        let Some((query, rejection)) = Query::read(packet) else {
            self.unresolved.count(Unresolved::Ignored);
            return None;
        };
        let mut exchange = Exchange { query: &query, client: &client, out };
        if !client.allowed {
            self.turn_away(&mut exchange, Unresolved::Denied);
        } else if let Some(rejection) = rejection {
            self.turn_away(&mut exchange, rejection.into());
        } else {
            let mut progress = Progress::new(now);
            let until = self.lookup(&mut exchange, &mut progress, now)?;
            return Some(Waiter::new(self.clone(), query.into_owned(), client, progress, until));
        }
        None
    }

    /// Writes the reply, or starts what must be fetched and returns the latest time to look again.
    pub(super) fn lookup(
        &self,
        exchange: &mut Exchange<'_>,
        progress: &mut Progress,
        now: Time,
    ) -> Option<Time> {
        let query = exchange.query;
        let name = NameBuf::from_wire(&query.question)?;
        if local::is_local(name.view()) {
            let chain = [wire::TimedRecords {
                records: &local::answer(query.qtype).records,
                ttl: local::TTL,
            }];
            self.unresolved.count(Unresolved::Localhost);
            let reply = Reply { chain: &chain, ..Reply::empty(Rcode::NOERROR, None) };
            exchange.reply(&reply, Unresolved::Localhost.into());
            return None;
        }
        let routes = self.routes.load();
        let Some(zone) = routes.zone_for(name.view()) else {
            self.turn_away(exchange, Unresolved::Unrouted);
            return None;
        };
        let mut chain =
            Chain::new(Asked { name: name.view(), qtype: query.qtype, dnssec: query.dnssec() });
        chain.walk(&routes, zone, &progress.settled, now);

        let verdict = if chain.is_fresh() {
            Verdict::Fresh
        } else if !query.recursion_desired() {
            self.turn_away(exchange, Unresolved::NotCached);
            return None;
        } else if chain.links.is_empty() && zone.upstreams.recognises_probe(name.view()) {
            self.turn_away(exchange, Unresolved::Loop);
            return None;
        } else {
            progress.decide(&chain, zone, exchange.client.may_wait, now)
        };
        if query.recursion_desired() {
            note_use(&chain, progress.arrived, now);
        }
        let outcome = match verdict {
            Verdict::Wait(until) => return Some(until),
            Verdict::Fresh if progress.has_waited() => Outcome::Miss,
            Verdict::Fresh => Outcome::Hit,
            Verdict::Stale(..) => Outcome::Stale,
            Verdict::Fail(_) => Outcome::Failure,
        };
        match verdict {
            Verdict::Stale(index, reason) => {
                let age = Age::of(&chain);
                note_stale(&chain, index, reason, &age, now);
                self.answer(exchange, &chain, Some(&age), outcome, now);
            }
            Verdict::Fail(fault) => {
                exchange.reply(&Reply::empty(Rcode::SERVFAIL, Some(fault.note())), outcome.into());
            }
            _ => self.answer(exchange, &chain, None, outcome, now),
        }
        zone.stats.outcomes.count(outcome);
        if progress.has_waited() {
            zone.stats.client_wait.observe(now.since(progress.arrived));
        }
        None
    }

    fn answer(
        &self,
        exchange: &mut Exchange<'_>,
        chain: &Chain<'_>,
        stale: Option<&Age>,
        outcome: Outcome,
        now: Time,
    ) {
        let edited = self.without_vetoed(chain, now);
        let mut links = SmallVec::<[_; MAX_ALIASES + 1]>::new();
        let (mut kind, mut authentic) = (Kind::Data, stale.is_none() && edited.is_none());
        for link in &chain.links {
            links.push(wire::TimedRecords { records: &link.entry.records, ttl: link.ttl });
            kind = link.entry.kind;
            authentic &= link.entry.authentic;
        }
        if let (Some(edited), Some(last)) = (&edited, links.last_mut()) {
            last.records = edited;
        }
        let code = if kind == Kind::NxDomain {
            ExtendedError::STALE_NXDOMAIN
        } else {
            ExtendedError::STALE
        };
        let Asked { name, qtype, .. } = chain.asked;
        let reply = Reply {
            rcode: kind.rcode(),
            chain: &links,
            // By transport too, or those who ask again over TCP would get every other turn.
            turn: rotation::next_turn((name, qtype, exchange.client.max_datagram.is_some())),
            authentic,
            extended_error: stale.map(|age| ExtendedError { code, text: age }),
        };
        exchange.reply(&reply, outcome.into());
    }

    fn turn_away(&self, exchange: &mut Exchange<'_>, reason: Unresolved) {
        self.unresolved.count(reason);
        let (rcode, note) = reason.reply();
        exchange.reply(&Reply::empty(rcode, note), reason.into());
    }
}

/// A query, its client, and where the reply goes.
pub(super) struct Exchange<'a> {
    pub query: &'a Query<'a>,
    pub client: &'a Client,
    pub out: &'a mut Vec<u8>,
}

impl Exchange<'_> {
    fn reply(&mut self, reply: &Reply<'_>, outcome: &'static str) {
        let limit = self.client.max_datagram.map_or(u16::MAX, |max| max.min(self.query.udp_size()));
        reply.write(self.query, limit, self.out);
        debug!(
            client = %self.client.addr,
            name = NameBuf::from_wire(&self.query.question).map(tracing::field::display),
            qtype = %self.query.qtype,
            rcode = %reply.rcode,
            outcome,
            "query"
        );
    }
}

/// Marks each link as in use, and refreshes those that are near expiry.
fn note_use(chain: &Chain<'_>, arrived: Time, now: Time) {
    for (index, link) in chain.links.iter().enumerate() {
        link.entry.last_asked.advance(arrived);
        if link.state == (State::Fresh { prefetch: true }) {
            link.zone.refresh(chain.question(index), Cause::Prefetch, now).ok();
        }
    }
}

/// Counts a stale answer in the zone of the link at `index`.
fn note_stale(chain: &Chain<'_>, index: usize, reason: StaleReason, age: &Age, now: Time) {
    let zone = chain.links[index].zone;
    zone.stats.stale.count(reason);
    if let Age(Some(age)) = age {
        zone.stats.stale_age.observe(*age);
    }
    // With no wait, stale answers are routine and no sign of trouble.
    if reason != StaleReason::NoWait {
        zone.stats.outage.served_stale(&zone.name, || chain.question(index), reason, now);
    }
}

/// How old a chain's oldest stale link is. Unknown if only upstream's were stale.
struct Age(Option<Duration>);

impl Age {
    fn of(chain: &Chain<'_>) -> Self {
        let ages = chain.links.iter().filter_map(|link| match link.state {
            State::Stale { age } => Some(age),
            _ => None,
        });
        Self(ages.max())
    }
}

impl Display for Age {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            Some(age) => write!(f, "age {}s", age.as_secs()),
            None => f.write_str("stale at upstream"),
        }
    }
}
