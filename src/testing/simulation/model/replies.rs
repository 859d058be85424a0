//! What a client may be told, and how long it may be kept waiting.

use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use hickory_proto::op::{Message, ResponseCode};

use super::chain::{self, Link, Question, Value};
use super::facts::Fact;
use super::state::{Client, Model};
use crate::testing::simulation::seen::Seen;
use crate::testing::simulation::universe::zone_of;
use crate::testing::world::text;

/// The bounds of `"auto"`.
pub const AUTO_TIMEOUT: [Duration; 2] = [Duration::from_millis(20), Duration::from_millis(500)];
/// A client with no fallback is failed within these, unless upstream has failed first.
const PATIENCE: [Duration; 2] = [Duration::from_secs(3), Duration::from_secs(4)];

impl Model<'_> {
    pub(super) fn admit(&self, question: Question) -> Client {
        let now = self.now;
        let deadline = now.time + self.settings.client_timeout.unwrap_or(AUTO_TIMEOUT[1]);
        let chain = self.facts.sure_chain(question, now, deadline);
        let is_fresh = |chain: &Vec<&Fact>| {
            chain.iter().all(|fact| {
                now.time < fact.first_expiry()
                    && !fact.fallback_only
                    && fact.link.question.dnssec_ok == question.dnssec_ok
            })
        };
        let owed_hit = chain.as_ref().is_some_and(is_fresh);
        Client { question, arrived: now, deadline: chain.map(|_| deadline), owed_hit }
    }

    /// A waiting client loses its fallback if a link of it is replaced by one that leads nowhere.
    pub(super) fn review_fallbacks(&mut self) {
        for Client { question, arrived, deadline, .. } in self.clients.values_mut() {
            deadline.take_if(|deadline| {
                self.now.time <= *deadline
                    && self.facts.sure_chain(*question, *arrived, *deadline).is_none()
            });
        }
    }

    /// A reload changes the terms under the clients that are waiting.
    pub(super) fn release_clients(&mut self) {
        for client in self.clients.values_mut() {
            client.deadline.take_if(|deadline| self.now.time <= *deadline);
        }
    }

    pub(super) fn judge(&self, client: &Client, reply: &Message) -> Result<()> {
        let wait = self.now.time - client.arrived.time;
        let (failed, marked) =
            (reply.metadata.response_code == ResponseCode::ServFail, text::is_stale(reply));
        ensure!(wait <= PATIENCE[1], "the client's stub has given up");
        if client.owed_hit {
            self.seen.count(Seen::Hit);
            ensure!(wait.is_zero() && !failed && !marked, "fresh data was not served at once");
        } else if let Some(deadline) = client.deadline {
            self.seen.count(Seen::FallbackOwed);
            ensure!(!failed, "a client with a fallback was failed");
            ensure!(self.now.time <= deadline, "a client with a fallback waited past the timeout");
        }
        if failed {
            self.seen.count(Seen::Failure);
            ensure!(reply.answers.is_empty(), "SERVFAIL came with records");
            ensure!(text::extended_error(reply).is_some(), "SERVFAIL did not say why");
            let excused = self.may_fail(client, &[client.question]) || wait >= PATIENCE[0];
            ensure!(excused, "SERVFAIL, though nothing has failed");
            return Ok(());
        }

        let links = chain::read(client.question, reply).context("the records are not a chain")?;
        let last = links.last().filter(|last| !matches!(last.value, Value::Alias(_)));
        self.note_chain(&links, last.context("the chain is partial")?, marked);
        let mut any_expired = false;
        for link in &links {
            any_expired |= self.judge_link(client, link, marked).context(link.question.name)?;
        }
        ensure!(any_expired || !marked, "fresh data was marked as stale");
        Ok(())
    }

    /// Returns whether the link can have been stale.
    fn judge_link(&self, client: &Client, link: &Link, marked: bool) -> Result<bool> {
        let (now, ttl) = (self.now.time, Duration::from_secs(link.ttl.into()));
        let facts = self.facts.answering(link.question, client.arrived);
        let facts = Vec::from_iter(facts.filter(|fact| fact.link.value == link.value));
        ensure!(!facts.is_empty(), "this data was replaced or flushed, or never given");

        let awaited = |fact: &Fact| fact.learned > client.arrived;
        let fresh = facts.iter().any(|fact| {
            let given = Duration::from_secs(fact.given_ttl.into());
            let lifetime = if awaited(fact) { given } else { fact.lifetime() };
            let left = (fact.confirmed + lifetime).saturating_sub(now);
            let vouched = self.facts.is_vouched_for(fact, now) && ttl <= fact.lifetime();
            if vouched && left.is_zero() && !awaited(fact) {
                self.seen.count(Seen::FreshByWatch);
            }
            let counted_down = ttl < left + Duration::from_secs(1);
            let in_ttl = !left.is_zero() && !fact.fallback_only;
            // Only the reply to this very question can be fresh for it.
            fact.link.question == link.question
                && (vouched || counted_down && !fact.relayed && (awaited(fact) || in_ttl))
        });
        if fresh {
            let is_fallback = |fact: &Fact| {
                fact.fallback_only || fact.contradicted || fact.link.question != link.question
            };
            return Ok(facts
                .iter()
                .any(|fact| fact.relayed || is_fallback(fact) || now >= fact.first_expiry()));
        }
        ensure!(marked, "expired data was not marked, or its TTL was not counted down");
        ensure!((1..=self.settings.reply_ttl).contains(&link.ttl), "the stale TTL is out of range");
        if facts.iter().any(|fact| fact.relayed && awaited(fact)) {
            self.seen.count(Seen::StaleFromUpstream);
            return Ok(true);
        }
        let longest_ttl = |fact: &&Fact| {
            let left = self.facts.window_end(fact).saturating_sub(now);
            (!left.is_zero()).then(|| left.min(fact.lifetime()).max(Duration::from_secs(1)))
        };
        let longest = facts.iter().filter_map(longest_ttl).max();
        ensure!(
            ttl <= longest.context("the answer outlived its window")?,
            "the stale TTL is too long"
        );
        if facts.iter().all(|fact| fact.link.question != link.question) {
            let same_type =
                facts.iter().any(|fact| fact.link.question.qtype == link.question.qtype);
            self.seen.count(if same_type {
                Seen::FallbackAcrossDo
            } else {
                Seen::FallbackAcrossTypes
            });
        }
        self.seen.count(self.reason_for_stale(client, link.question)?);
        Ok(true)
    }

    fn reason_for_stale(&self, client: &Client, question: Question) -> Result<Seen> {
        let (now, zone) = (self.now.time, zone_of(question.name));
        let timeout = self.settings.client_timeout.unwrap_or(AUTO_TIMEOUT[0]);
        // A refresh that this very query started has yet to send anything.
        let started = self.traffic.running_since(question).unwrap_or(now);
        Ok(if self.traffic.has_failed(question, client.arrived) {
            Seen::StaleAfterFailure
        } else if now >= started.min(client.arrived.time) + timeout {
            Seen::StaleAfterTimeout
        } else if self.traffic.all_down(zone, self.settings.ports[zone], now) {
            Seen::StaleInOutage
        } else if self.traffic.is_slow(zone, self.least_timeout, now) {
            Seen::StaleInSlowdown
        } else {
            bail!("stale data was served, though its refresh had neither failed nor run late")
        })
    }

    /// Whether some way on from `path` through the known aliases loops or meets a failure.
    fn may_fail(&self, client: &Client, path: &[Question]) -> bool {
        let question = path[path.len() - 1];
        let facts = Vec::from_iter(self.facts.answering(question, client.arrived));
        if self.traffic.has_failed(question, client.arrived) {
            if facts
                .iter()
                .any(|fact| fact.link.ttl > 0 && self.facts.window_end(fact) <= self.now.time)
            {
                self.seen.count(Seen::WindowEnded);
            }
            return true;
        }
        let zone = zone_of(question.name);
        if self.traffic.all_down(zone, self.settings.ports[zone], self.now.time) {
            self.seen.count(Seen::FailureInOutage);
            return true;
        }
        facts.iter().any(|fact| {
            let Value::Alias(name) = fact.link.value else { return false };
            let next = Question { name, ..question };
            if path.contains(&next) {
                self.seen.count(Seen::AliasLoop);
                return true;
            }
            self.may_fail(client, &[path, &[next]].concat())
        })
    }

    fn note_chain(&self, links: &[Link], last: &Link, marked: bool) {
        let crosses = zone_of(links[0].question.name) != zone_of(last.question.name);
        let sights = [
            (true, Seen::Answer),
            (last.value.is_negative(), Seen::Negative),
            (crosses, Seen::ChainAcrossZones),
            (marked && links.len() > 1, Seen::StaleChain),
        ];
        sights.into_iter().filter(|(is, _)| *is).for_each(|(_, sight)| self.seen.count(sight));
    }
}
