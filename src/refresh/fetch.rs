//! The two steps of a refresh: ask upstream, then store what it said.

use super::context::ZoneContext;
use super::in_flight::Refresh;
use super::interpret::{Fetched, Interpreter};
use crate::base::clock::{Clock, Time};
use crate::cache::{Entry, EntryRef, FlushGeneration, Freshness, Kind, Marks, Store};
use crate::config::{self, Policy};
use crate::upstream::{Answer, Failure, Grade, RaceOptions};
use crate::wire::{Name, Question};

pub struct Fetch<'a> {
    pub refresh: &'a Refresh,
    pub store: &'a Store,
    /// As it was when the refresh began, so that the reply cannot undo a later flush.
    pub flushes: FlushGeneration,
    pub clock: &'a Clock,
}

impl Fetch<'_> {
    pub async fn ask(
        &self,
        zone: &ZoneContext,
        has_failed: impl Fn() -> bool,
    ) -> Result<Fetched, Failure> {
        let (question, policy) = (&self.refresh.question, &zone.config.policy);
        // After a failure UDP is tried again: TCP may be what failed, and the set may have shrunk.
        let last = policy.discovery.then(|| self.store.get(question).filter(|_| !has_failed()));
        let options = RaceOptions {
            timeout: policy.upstream_timeout,
            order: zone.config.upstream_order,
            only: None,
            grace: policy.replica_grace,
            truncates_without_tc: policy.discovery,
            expected_len: last.flatten().map_or(0, |last| last.records.wire_size()),
        };
        let answers = zone.upstreams.ask(question, &options, |response, source| {
            let (requested, received) = (self.refresh.started, self.clock.now());
            let fetched =
                Interpreter { response, question, zone, source, requested, received }.read()?;
            let deletes =
                |(name, entry): &(Name, EntryRef)| self.would_delete(name, entry, policy, received);
            let grade = match fetched.stale {
                true => Grade::Stale,
                false if response.truncated => Grade::Truncated,
                false if fetched.links.iter().any(deletes) => Grade::Contested,
                false => Grade::Good,
            };
            Ok(Answer { negative: fetched.is_negative(), value: fetched, grade })
        });
        let answers = answers.await?.into_iter().map(|(fetched, _)| fetched);
        answers.min_by_key(Fetched::is_negative).ok_or(Failure::Timeout)
    }

    /// Stores the links of `fetched` that belong to the zone, and calls `stored` for each new entry.
    /// Returns the questions whose entries are contradicted now.
    pub fn store(
        &self,
        fetched: &mut Fetched,
        config: &config::Zone,
        now: Time,
        stored: impl Fn(&Name, &Entry),
    ) -> Vec<Question> {
        let (policy, mut contradicted) = (&config.policy, Vec::new());
        for (name, entry) in &fetched.links[..fetched.own] {
            if fetched.stale {
                if let Some(entry) = self.in_our_window(name, entry, policy, now) {
                    self.store.put(name, &entry, true, self.flushes, policy, now);
                }
                continue;
            }
            // A watch can lease an entry whose TTL alone would not let us keep it.
            let keep = entry.freshness(policy, now) != Freshness::Expired || config.watch.is_some();
            let put = self.store.put(name, entry, keep, self.flushes, policy, now);
            if put.stored {
                stored(name, entry);
            }
            contradicted.extend(put.contradicted);
        }
        // Drop the links that were flushed while this refresh ran. Otherwise a client that joined
        // after the flush would still get them.
        let flushed =
            |(name, entry): &(Name, EntryRef)| self.store.was_flushed(self.flushes, name, entry);
        if let Some(index) = fetched.links.iter().skip(1).position(flushed) {
            fetched.links.truncate(index + 1);
        }
        contradicted
    }

    /// Whether `entry` is a negative answer that would remove something that can still be served.
    fn would_delete(&self, name: &Name, entry: &Entry, policy: &Policy, now: Time) -> bool {
        let denied = |old: EntryRef| {
            (entry.kind == Kind::NxDomain || old.kind == Kind::Alias || old.qtype == entry.qtype)
                && !old.kind.is_negative()
                && old.freshness(policy, now) != Freshness::Expired
        };
        entry.kind.is_negative() && self.store.entries_of(name.view()).any(denied)
    }

    /// Upstream's stale `entry` with the dates of the stale entry that it replaces, if there is one.
    /// Only new data renews a stale window, so the records change and the window does not.
    fn in_our_window(
        &self,
        name: &Name,
        entry: &Entry,
        policy: &Policy,
        now: Time,
    ) -> Option<Entry> {
        let old = self.store.get(&entry.question(name))?;
        matches!(old.freshness(policy, now), Freshness::Stale { .. }).then(|| Entry {
            received: old.confirmed(),
            lag: old.lag,
            marks: Marks { fallback_only: true, ..Marks::default() },
            ttl: old.fresh_until(policy).since(old.confirmed()).as_secs() as u32,
            ..entry.clone()
        })
    }
}
