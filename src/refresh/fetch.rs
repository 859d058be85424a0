//! The two steps of a refresh: ask upstream, then store what it said.

use super::context::ZoneContext;
use super::in_flight::Refresh;
use super::interpret::{Fetched, Interpreter};
use crate::base::clock::{Clock, Time};
use crate::cache::{Entry, EntryRef, FlushGeneration, Freshness, Kind, Store};
use crate::config::{self, Policy};
use crate::upstream::{Failure, Grade, RaceOptions};
use crate::wire::Name;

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
        let last_len = || {
            let last =
                self.store.get(question.name.view(), question.qtype, question.dnssec, policy)?;
            // After a failure UDP is tried again: TCP may be what failed, and the set may have shrunk.
            (!has_failed()).then(|| last.records.wire_size())
        };
        let options = RaceOptions {
            timeout: policy.upstream_timeout,
            grace: policy.replica_grace,
            truncates_without_tc: policy.discovery,
            expected_len: policy.discovery.then(last_len).flatten().unwrap_or(0),
        };
        let answer = zone.upstreams.ask(question, &options, |response, source| {
            let (requested, received) = (self.refresh.started, self.clock.now());
            let fetched =
                Interpreter { response, question, zone, source, requested, received }.read()?;
            let deletes =
                |(name, entry): &(Name, EntryRef)| self.would_delete(name, entry, policy, received);
            let grade = match fetched.stale {
                true => Grade::Stale,
                false if fetched.links.iter().any(deletes) => Grade::Doubtful,
                false => Grade::Good,
            };
            Ok((fetched, grade))
        });
        answer.await
    }

    /// Stores the links of `fetched` that belong to the zone, and calls `stored` for each new entry.
    pub fn store(
        &self,
        fetched: &mut Fetched,
        config: &config::Zone,
        now: Time,
        stored: impl Fn(&Name, &Entry),
    ) {
        let policy = &config.policy;
        for (name, entry) in &fetched.links[..fetched.own] {
            if fetched.stale {
                if let Some(entry) = self.in_our_window(name, entry, policy, now) {
                    self.store.put(name, &entry, true, self.flushes, policy, now);
                }
                continue;
            }
            // A watch can lease an entry whose TTL alone would not let us keep it.
            let keep = entry.freshness(policy, now) != Freshness::Expired || config.watch.is_some();
            if self.store.put(name, entry, keep, self.flushes, policy, now) {
                stored(name, entry);
            }
        }
        // Drop the links that were flushed while this refresh ran. Otherwise a client that joined
        // after the flush would still get them.
        let flushed =
            |(name, entry): &(Name, EntryRef)| self.store.was_flushed(self.flushes, name, entry);
        if let Some(index) = fetched.links.iter().skip(1).position(flushed) {
            fetched.links.truncate(index + 1);
        }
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
        let old = self.store.get(name.view(), entry.qtype, entry.dnssec, policy)?;
        matches!(old.freshness(policy, now), Freshness::Stale { .. }).then(|| Entry {
            received: old.confirmed(),
            lag: old.lag,
            ttl: old.fresh_until(policy).since(old.confirmed()).as_secs() as u32,
            ..entry.clone()
        })
    }
}
