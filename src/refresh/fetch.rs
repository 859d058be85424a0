//! The two steps of a refresh: get an answer that may be believed, then store it.

use std::sync::Arc;

use super::context::ZoneContext;
use super::evidence::WatchEvidence;
use super::in_flight::Refresh;
use super::interpret::{Fetched, Interpreter};
use super::replicas::{Evidence, Replicas, Vote};
use super::sharing::Sharing;
use super::wipe_guard::{Denial, WipeGuard};
use crate::base::clock::{Clock, Time};
use crate::cache::{Entry, EntryRef, FlushGeneration, Freshness, Kind, Marks, Put, Store};
use crate::config::{self, Policy, UpstreamOrder};
use crate::upstream::{Answer, Doubt, Failure, Grade, RaceOptions};
use crate::wire::Name;

pub struct Fetch<'a> {
    pub refresh: &'a Refresh,
    /// As it was when the refresh began.
    pub zone: &'a Arc<ZoneContext>,
    pub store: &'a Store,
    /// As it was when the refresh began, so that the reply cannot undo a later flush.
    pub flushes: FlushGeneration,
    pub replicas: &'a Replicas,
    pub guard: &'a Arc<WipeGuard>,
    pub sharing: Option<&'a Sharing>,
    pub watch: Option<&'a dyn WatchEvidence>,
    pub clock: &'a Clock,
}

impl Fetch<'_> {
    /// `has_failed` says whether the question's last refresh did.
    pub async fn ask(&self, has_failed: impl Fn() -> bool) -> Result<Fetched, Failure> {
        let (mut fetched, sent) = self.ask_upstreams(has_failed).await?;
        if self.watch.is_some_and(|watch| watch.has_no_leader(&self.refresh.question.name)) {
            fetched.stale = Some(Failure::NoLeader);
        }
        if !fetched.is_negative() || fetched.own < fetched.links.len() {
            return Ok(fetched);
        }
        // Boxed, so that the many refreshes that need no check do not pay for its size.
        let Some(doubt) = Box::pin(self.doubt(&fetched, sent)).await else { return Ok(fetched) };
        fetched.own -= 1;
        if fetched.own > 0 {
            // The aliases are good. Their target is then asked for itself, and gets its fallback.
            fetched.links.pop();
            return Ok(fetched);
        }
        // A client with nothing to fall back on gets the denial, which is not stored.
        let (question, policy) = (&self.refresh.question, &self.zone.config.policy);
        let fallback = self.store.select(
            question.name.view(),
            question.qtype,
            question.dnssec,
            policy,
            self.clock.now(),
        );
        if fallback.is_some() { Err(Failure::Doubted(doubt)) } else { Ok(fetched) }
    }

    /// Stores the links of `fetched` that belong to the zone, and calls `written` for each that is
    /// new data. `config` is the one in force now.
    pub fn store(
        &self,
        fetched: &mut Fetched,
        config: &config::Zone,
        now: Time,
        mut written: impl FnMut(&Name, &Entry, Put),
    ) {
        let policy = &config.policy;
        for (name, entry) in &fetched.links[..fetched.own] {
            if fetched.stale.is_some() {
                if let Some(entry) = self.in_our_window(name, entry, policy, now) {
                    self.store.put(name, &entry, true, self.flushes, policy, now);
                }
                continue;
            }
            // A watch can lease an entry whose TTL alone would not let us keep it.
            let keep = entry.freshness(policy, now) != Freshness::Expired || config.watch.is_some();
            let changed = self.sharing.filter(|sharing| sharing.compare(name, entry, policy, now));
            written(name, entry, self.store.put(name, entry, keep, self.flushes, policy, now));
            changed.inspect(|sharing| sharing.zone.changed(name, now));
        }
        // Drop the links that were flushed while this refresh ran. Otherwise a client that joined
        // after the flush would still get them.
        let flushed =
            |(name, entry): &(Name, EntryRef)| self.store.was_flushed(self.flushes, name, entry);
        if let Some(index) = fetched.links.iter().skip(1).position(flushed) {
            fetched.links.truncate(index + 1);
        }
    }

    async fn ask_upstreams(&self, has_failed: impl Fn() -> bool) -> Result<Vote, Failure> {
        let (question, zone, policy) =
            (&self.refresh.question, &**self.zone, &self.zone.config.policy);
        let has_replicas = zone.config.upstreams.len() > 1
            && zone.config.upstream_order == UpstreamOrder::Quickest
            && !policy.replica_grace.is_zero();
        let cached = policy.discovery.then(|| self.store.get(question)).flatten();
        let compare = has_replicas
            && self.replicas.wants_comparison(question, cached.as_deref(), self.refresh.started);
        let options = RaceOptions {
            timeout: policy.upstream_timeout,
            order: zone.config.upstream_order,
            only: None,
            edns: true,
            grace: policy.replica_grace,
            truncates_without_tc: policy.discovery,
            // After a failure UDP is tried again, since the set may have shrunk meanwhile.
            expected_len: cached.filter(|_| !has_failed()).map_or(0, |it| it.records.wire_size()),
        };
        let votes = zone.upstreams.ask(question, &options, |response, source, received| {
            let requested = self.refresh.started;
            let fetched =
                Interpreter { response, question, zone, source, requested, received }.read()?;
            let is_suspect =
                || match self.watch.and_then(|it| it.agrees(&question.name, fetched.first())) {
                    Some(agrees) => !agrees,
                    None => self.deleted_data(&fetched, received).is_some(),
                };
            let grade = match fetched.stale {
                Some(_) => Grade::Stale,
                None if response.truncated => Grade::Truncated,
                None if compare || has_replicas && is_suspect() => Grade::Contested,
                None => Grade::Good,
            };
            Ok(Answer { negative: fetched.is_negative(), value: fetched, grade })
        });
        let mut votes = votes.await?;
        if !compare && votes.len() == 1 {
            return Ok(votes.swap_remove(0));
        }
        let denials_are_void = Box::pin(self.are_denials_void(&votes)).await;
        let cached = self.store.get(question);
        let evidence = Evidence { cached: cached.as_deref(), watch: self.watch, denials_are_void };
        self.replicas.decide(question, votes, evidence, zone, self.clock.now())
    }

    /// Whether half of `votes` are denials, from an upstream that denies everything. A majority
    /// needs no such check, so a real removal does not wait for it.
    async fn are_denials_void(&self, votes: &[Vote]) -> bool {
        let name = &self.refresh.question.name;
        let entries = || votes.iter().map(|(fetched, _)| fetched.first());
        let denials = || entries().filter(|entry| entry.kind == Kind::NxDomain);
        let is_tie = denials().count() * 2 == votes.len();
        match denials().next() {
            Some(denial)
                if is_tie
                    && self.zone.config.policy.wipe_guard
                    && self.watch.and_then(|watch| watch.agrees(name, denial)).is_none() =>
            {
                self.guard.denies_everything(denial.source.into(), name, self.zone).await
            }
            _ => false,
        }
    }

    /// Why the negative answer that ends `fetched` is not to replace what is cached, if it is not.
    async fn doubt(&self, fetched: &Fetched, sent: Time) -> Option<Doubt> {
        let policy = &self.zone.config.policy;
        if !policy.wipe_guard && policy.stale_over_negative.is_zero() {
            return None;
        }
        let (name, negative) = fetched.links.last()?;
        if let Some(sharing) = self.sharing
            && negative.kind == Kind::NxDomain
            && self.deleted_data(fetched, self.clock.now()).is_none()
        {
            sharing.read_if_guarded(&negative.question(name)).await;
        }
        let confirmed = self.deleted_data(fetched, self.clock.now())?;
        let is_denied = || self.store.entries_of(name.view()).any(|entry| entry.denied().is_some());
        if policy.wipe_guard && negative.kind == Kind::NxDomain && !is_denied() {
            let is_same_type = self.store.get(&negative.question(name)).is_some();
            let upstream = negative.source.into();
            let denial = Denial { name, upstream, sent, confirmed, is_same_type };
            if let Some(doubt) = self.guard.doubt(denial, self.zone, self.watch).await {
                return Some(doubt);
            }
        }
        if policy.stale_over_negative.is_zero() {
            return None;
        }
        // The mark ends each entry's window, so a later denial finds nothing to keep and is stored.
        let denied = self
            .store
            .entries_of(name.view())
            .filter(|old| denies(negative, old) && old.denied().is_none());
        denied.for_each(|old| {
            self.store.edit(name, &old, |old| old.set_denied(negative.received.get()))
        });
        Some(Doubt::OverNegative)
    }

    /// If `fetched` ends in a negative answer that would remove data which can still be served, the
    /// time at which that data was last confirmed.
    fn deleted_data(&self, fetched: &Fetched, now: Time) -> Option<Time> {
        let (name, negative) = fetched.links.last().filter(|(_, last)| last.kind.is_negative())?;
        let mut confirmed = None;
        for old in self.store.entries_of(name.view()) {
            if old.freshness(&self.zone.config.policy, now) == Freshness::Expired {
                continue;
            }
            // Upstream said this before, beside the other types' data, so it is no news.
            if (old.qtype, old.dnssec, old.kind) == (negative.qtype, negative.dnssec, negative.kind)
            {
                return None;
            }
            if !old.kind.is_negative() && denies(negative, &old) {
                confirmed = confirmed.max(Some(old.confirmed()));
            }
        }
        confirmed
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
            received: old.confirmed().into(),
            lag: old.lag.clone(),
            ttl: old.fresh_until(policy).since(old.confirmed()).as_secs() as u32,
            marks: Marks { fallback_only: true, ..old.marks },
            ..entry.clone()
        })
    }
}

/// Whether the `negative` answer says that `old` is no longer true.
fn denies(negative: &Entry, old: &Entry) -> bool {
    negative.dnssec.is_believed_by(old.dnssec)
        && old.kind != negative.kind
        && (negative.kind == Kind::NxDomain || old.qtype == negative.qtype)
}
