//! One refresh from start to end: ask, read the reply, store it.

use std::sync::Arc;

use tracing::debug;

use super::interpret::{Fetched, Interpreter};
use super::refreshes::Refresh;
use super::{Cause, Zone};
use crate::base::clock::Time;
use crate::cache::{Entry, EntryRef, FlushGeneration, Freshness, Kind};
use crate::config::Policy;
use crate::upstream::{Failure, FailureKind, Grade, Terms};
use crate::wire::Name;

impl Zone {
    pub(super) async fn fetch(
        self: Arc<Self>,
        refresh: Arc<Refresh>,
        cause: Cause,
        ticket: FlushGeneration,
    ) {
        let mut outcome = self.ask(&refresh).await;
        let now = self.clock.now();
        let failure = match &mut outcome {
            Ok(fetched) => {
                if cause.is_client() {
                    fetched
                        .links
                        .iter()
                        .for_each(|(_, link)| link.last_asked.advance(refresh.started));
                }
                self.store_links(fetched, ticket, now);
                self.note_answer(&refresh, fetched, now);
                fetched.stale.then_some(&Failure::Stale)
            }
            Err(failure) => Some(&*failure),
        };
        if let Some(failure) = failure {
            self.stats.failures.count(FailureKind::from(failure));
            debug!(zone = %self.name, question = %refresh.question, %failure, "refresh failed");
        }
        self.conclude(&refresh, failure, now);
        refresh.outcome.set(outcome).ok();
    }

    async fn ask(&self, refresh: &Refresh) -> Result<Fetched, Failure> {
        let (question, config) = (&refresh.question, self.config());
        let policy = &config.policy;
        let last_len = || {
            let held =
                self.store.get(question.name.view(), question.qtype, question.dnssec, policy)?;
            // After a failure UDP gets its turn again: TCP may be what failed, and the set may have shrunk.
            self.last_failure(question).is_none().then(|| held.records.wire_size())
        };
        let terms = Terms {
            timeout: policy.upstream_timeout,
            grace: policy.replica_grace,
            silent_cuts: policy.discovery,
            expected_len: policy.discovery.then(last_len).flatten().unwrap_or(0),
        };
        let answer = self.upstreams.ask(question, &terms, |response, source| {
            let routes = self.routes.upgrade().ok_or(Failure::Overloaded)?.load_full();
            let now = self.clock.now();
            let interpreter = Interpreter {
                response,
                question,
                zone: self,
                routes: &routes,
                policy,
                source,
                requested: refresh.started,
                received: now,
            };
            let fetched = interpreter.read()?;
            let deletes =
                |(name, entry): &(Name, EntryRef)| self.would_delete(name, entry, policy, now);
            let grade = match fetched.stale {
                true => Grade::Stale,
                false if fetched.links.iter().any(deletes) => Grade::Doubtful,
                false => Grade::Good,
            };
            Ok((fetched, grade))
        });
        answer.await
    }

    /// Whether `entry` denies something that can still be served.
    fn would_delete(&self, name: &Name, entry: &Entry, policy: &Policy, now: Time) -> bool {
        let denied = |old: EntryRef| {
            (entry.kind == Kind::NxDomain || old.kind == Kind::Alias || old.qtype == entry.qtype)
                && !old.kind.is_negative()
                && old.freshness(policy, now) != Freshness::Expired
        };
        entry.kind.is_negative() && self.store.entries_of(name.view()).any(denied)
    }

    fn store_links(&self, fetched: &mut Fetched, ticket: FlushGeneration, now: Time) {
        let config = self.config.load();
        let policy = &config.policy;
        for (name, entry) in &fetched.links[..fetched.own] {
            if fetched.stale {
                if let Some(entry) = self.in_our_window(name, entry, policy, now) {
                    self.store.put(name, &entry, true, ticket, policy, now);
                }
                continue;
            }
            // A watch can vouch for an entry that its TTL would not let us keep.
            let keep = entry.freshness(policy, now) != Freshness::Expired || config.watch.is_some();
            if self.store.put(name, entry, keep, ticket, policy, now) {
                self.keep_warm(name, entry, policy);
                if let Some(subscribers) = self.stored.get() {
                    subscribers.send(name.clone()).ok();
                }
            }
        }
        // A client that came after the flush of a later link may have joined by way of the first.
        let flushed =
            |(name, entry): &(Name, EntryRef)| self.store.was_flushed(ticket, name, entry);
        if let Some(index) = fetched.links.iter().skip(1).position(flushed) {
            fetched.links.truncate(index + 1);
        }
    }

    /// Upstream's stale `entry`, dated as the stale one of ours that it replaces, if there is one.
    fn in_our_window(
        &self,
        name: &Name,
        entry: &Entry,
        policy: &Policy,
        now: Time,
    ) -> Option<Entry> {
        let old = self.store.get(name.view(), entry.qtype, entry.dnssec, policy)?;
        matches!(old.freshness(policy, now), Freshness::Stale { .. }).then(|| Entry {
            received: old.confirmed(),
            lag: old.lag,
            ttl: old.expiry(policy).since(old.confirmed()).as_secs() as u32,
            ..entry.clone()
        })
    }

    fn note_answer(&self, refresh: &Refresh, fetched: &Fetched, now: Time) {
        let latency = now.since(refresh.started);
        self.stats.upstream_latency.observe(latency);
        if !fetched.stale {
            let in_time = || latency <= self.client_timeout(&self.config.load().policy);
            self.stats.outage.answered(&self.name, &refresh.question, in_time, now);
        }
    }
}
