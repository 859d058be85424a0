//! Starting and ending the refreshes of one zone.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use arc_swap::{ArcSwap, ArcSwapOption};
use futures_util::future::select_all;
use parking_lot::Mutex;
use tokio::sync::broadcast;
use tracing::debug;

use super::context::ZoneContext;
use super::evidence::WatchEvidence;
use super::fetch::Fetch;
use super::holds::{Hold, Holds};
use super::in_flight::{Cause, InFlight, Refresh};
use super::keep_warm::KeepWarm;
use super::outage_log::OutageLog;
use super::replicas::Replicas;
use super::sharing::Sharing;
use super::slowdown::Slowdown;
use super::stats::{RefreshStats, Shed};
use super::wipe_guard::WipeGuard;
use crate::base::clock::{Clock, Time};
use crate::base::counters::Tally;
use crate::cache::{Entry, FlushGeneration, Freshness, Kind, Put, Selector, Store};
use crate::fleet::{Fleet, SharedZone};
use crate::upstream::{Failure, FailureKind};
use crate::wire::{Name, Question};

/// The bounds on how often the other address family of a name in use is fetched again.
const OTHER_FAMILY_INTERVAL: (Duration, Duration) =
    (Duration::from_secs(1), Duration::from_secs(60));

/// The write side of one zone.
pub struct Refresher {
    /// A reload replaces this. A refresh keeps using the upstreams that it began with.
    pub context: ArcSwap<ZoneContext>,
    pub stats: RefreshStats,
    pub outage_log: OutageLog,
    pub guard: Arc<WipeGuard>,
    pub replicas: Replicas,
    pub sharing: ArcSwapOption<Sharing>,
    slowdown: Slowdown,
    zone: Name,
    store: Arc<Store>,
    /// Under one lock, so that no client can start a refresh between a failure and its hold.
    state: Mutex<(InFlight, Holds)>,
    keep_warm: KeepWarm,
    evidence: ArcSwapOption<Arc<dyn WatchEvidence>>,
    subscribers: OnceLock<broadcast::Sender<Name>>,
    shed: Arc<Tally<Shed>>,
    clock: Clock,
}

/// Why a question has no refresh to wait for.
#[derive(Debug, Clone)]
pub struct RefreshFailure {
    pub failure: Failure,
    /// The question is on hold after an earlier failure, so upstream was not asked this time.
    pub held: bool,
}

impl From<Failure> for RefreshFailure {
    fn from(failure: Failure) -> Self {
        Self { failure, held: false }
    }
}

impl Refresher {
    pub fn new(
        context: ZoneContext,
        store: Arc<Store>,
        shed: Arc<Tally<Shed>>,
        clock: Clock,
    ) -> Self {
        let zone = Name::from(&context.config.name);
        Self {
            guard: Arc::new(WipeGuard::new(zone.clone(), store.clone(), clock.clone())),
            replicas: Replicas::default(),
            slowdown: Slowdown::default(),
            zone,
            context: ArcSwap::from_pointee(context),
            stats: RefreshStats::default(),
            outage_log: OutageLog::default(),
            keep_warm: KeepWarm::new(store.clone(), shed.clone()),
            state: Mutex::default(),
            sharing: ArcSwapOption::empty(),
            evidence: ArcSwapOption::empty(),
            subscribers: OnceLock::new(),
            store,
            shed,
            clock,
        }
    }

    /// The refresh of `question` that is under way, started now if need be and if allowed.
    pub fn start(
        self: &Arc<Self>,
        question: Question,
        cause: Cause,
        now: Time,
    ) -> Result<Arc<Refresh>, RefreshFailure> {
        let mut state = self.state.lock();
        let admitted = self.admit(&state, &question, cause, now);
        if let Err(RefreshFailure { held: false, .. }) = admitted {
            self.shed.count(Shed::Refresh);
        }
        if let Some(running) = admitted? {
            return Ok(running);
        }
        let refresh = state.0.add(question, now);
        drop(state);
        self.stats.refreshes.count(cause);
        tokio::spawn(self.clone().run(refresh.clone(), cause, self.store.flush_generation()));
        Ok(refresh)
    }

    /// When the refresh that [`Self::start`] would give began, without starting one.
    pub fn would_start(
        &self,
        question: &Question,
        cause: Cause,
        now: Time,
    ) -> Result<Time, RefreshFailure> {
        let running = self.admit(&self.state.lock(), question, cause, now)?;
        Ok(running.map_or(now, |refresh| refresh.started))
    }

    pub fn in_flight(&self) -> usize {
        self.state.lock().0.count
    }

    /// Whether clients get `entry` as a stale answer. Its age alone does not say so: an entry with
    /// TTL 0 is always stale, and is served only while upstream is in trouble.
    pub fn is_serving_stale(&self, name: &Name, entry: &Entry, now: Time) -> bool {
        let (context, question) = (self.context.load(), entry.question(name));
        let timeout = context.client_timeout();
        let (in_flight, holds) = &*self.state.lock();
        let failed = holds.0.get(&question).is_some_and(|hold| hold.is_recent(now));
        let late = in_flight.joinable.get(&question).is_some_and(|it| now >= it.started + timeout);
        matches!(entry.freshness(&context.config.policy, now), Freshness::Stale { .. })
            && (failed || late || context.upstreams.all_down(now) || self.is_slow(name, now))
    }

    /// Whether a refresh of `name` is expected to outlast the client timeout, as all recent ones have.
    pub fn is_slow(&self, name: &Name, now: Time) -> bool {
        self.slowdown.affects(name, now) && {
            let context = self.context.load();
            self.slowdown
                .record_in_time(context.upstreams.recovered_within(context.client_timeout()));
            self.slowdown.affects(name, now)
        }
    }

    /// Takes note that a client has waited out the client timeout for `question`. Its refresh may
    /// go on for seconds, and until it ended every other client would wait too.
    pub fn report_late(&self, question: &Question, now: Time) {
        let (running, timeout) = (
            self.state.lock().0.joinable.get(question).cloned(),
            self.context.load().client_timeout(),
        );
        if let Some(refresh) = running.filter(|refresh| now >= refresh.started + timeout) {
            self.record_overrun(&refresh, now);
        }
    }

    pub fn last_failure(&self, question: &Question) -> Option<Hold> {
        self.state.lock().1.0.get(question).cloned()
    }

    /// The name of each entry that is stored from now on. A receiver that lags is told so.
    pub fn subscribe(&self) -> broadcast::Receiver<Name> {
        self.subscribers.get_or_init(|| broadcast::Sender::new(1024)).subscribe()
    }

    /// Lets refreshes consult the zone's watch. The watch refers to the zone, so whoever ends it
    /// must pass `None` here, or neither is ever freed.
    pub fn set_evidence(&self, evidence: Option<Arc<dyn WatchEvidence>>) {
        self.evidence.store(evidence.map(Arc::new));
    }

    /// Begins, continues or ends the zone's use of the shared cache, as its policy now says.
    pub fn share(&self, fleet: Option<&Fleet>) -> Option<Arc<SharedZone>> {
        let context = self.context.load_full();
        let sharing = fleet.filter(|_| context.config.policy.share).map(|fleet| {
            let new =
                || Sharing::new(fleet, context.clone(), self.store.clone(), self.guard.clone());
            let sharing = self.sharing.load_full().unwrap_or_else(new);
            sharing.context.store(context);
            sharing
        });
        self.sharing.store(sharing.clone());
        Some(sharing?.zone.clone())
    }

    /// Removes entries, and makes the next client ask upstream afresh. Returns how many went.
    pub fn flush(&self, selector: &Selector) -> usize {
        let policy = &self.context.load_full().config.policy;
        self.sharing.load().iter().for_each(|sharing| sharing.flush(selector, policy));
        let removed = self.store.flush(selector, policy, self.clock.now());
        self.forget(selector);
        self.guard.forget(selector);
        removed
    }

    /// Puts a reload's `new` context in force. Changing upstreams loses no entry: if none of the old
    /// ones stays, the entries are no longer fresh, and remain as fallbacks.
    pub fn reconfigure(&self, new: ZoneContext) {
        let (old, now) = (self.context.load().config.clone(), self.clock.now());
        if old.policy != new.config.policy {
            // A longer window applies to what can still be served, and revives nothing.
            self.store.remove(|_, entry| entry.freshness(&old.policy, now) == Freshness::Expired);
        }
        let index_now = |old| new.config.upstreams.iter().position(|new| new == old);
        let sources: Vec<_> = old.upstreams.iter().map(index_now).collect();
        let has_new = new.config.upstreams.iter().any(|new| !old.upstreams.contains(new));
        self.context.store(Arc::new(new));
        let all_replaced = sources.iter().all(Option::is_none);
        if all_replaced && !old.upstreams.is_empty() {
            self.store.refuse_refreshes_in_flight();
            self.forget(&Selector::All);
        } else if has_new {
            // A new upstream may answer what the old ones failed.
            self.state.lock().1.forget(&Selector::All);
        }
        if !sources.iter().copied().eq((0..sources.len()).map(Some)) {
            self.store.edit_all(|entry| {
                // What the new upstreams have stored meanwhile is right as it is.
                if entry.requested() > now {
                    return;
                }
                entry.move_source(|old| Some((*sources.get(old)?)? as u8));
                if all_replaced {
                    entry.make_fallback(now);
                }
            });
        }
    }

    /// Starts the work that no client asks for, after a start or a reload: it puts what is cached on
    /// the keep-warm schedule, and asks for the sentinel.
    pub fn prepare(&self) {
        let (context, now) = (self.context.load_full(), self.clock.now());
        if context.config.policy.wipe_guard {
            self.guard.observe(None, &context, now);
        }
        self.keep_warm.schedule_all(&context.config.policy, now);
    }

    /// Refreshes each question of the keep-warm schedule when it is due. Never returns.
    pub async fn run_keep_warm(self: Arc<Self>) {
        loop {
            let now = self.clock.now();
            if let Some(question) = self.keep_warm.take_due(&self.context.load().config.policy, now)
            {
                self.start(question, Cause::KeepWarm, now).ok();
            }
            self.keep_warm.wait(&self.clock).await;
        }
    }

    fn forget(&self, selector: &Selector) {
        let (in_flight, holds) = &mut *self.state.lock();
        in_flight.forget(selector);
        holds.forget(selector);
    }

    /// The running refresh to share, or `None` if a new one may start.
    fn admit(
        &self,
        (in_flight, holds): &(InFlight, Holds),
        question: &Question,
        cause: Cause,
        now: Time,
    ) -> Result<Option<Arc<Refresh>>, RefreshFailure> {
        if let Some(running) = in_flight.joinable.get(question) {
            return Ok(Some(running.clone()));
        }
        if let Some(hold) = holds.0.get(question)
            && hold.applies(self.context.load().upstreams.recovered(), now)
            // An upstream that answers needs no pause, so only the refreshes that can wait get one.
            && (!hold.failure.is_answer() || matches!(cause, Cause::Prefetch | Cause::KeepWarm | Cause::OtherFamily))
        {
            return Err(RefreshFailure { failure: hold.failure.clone(), held: true });
        }
        if in_flight.count >= cause.limit() {
            return Err(Failure::Overloaded.into());
        }
        Ok(None)
    }

    async fn run(self: Arc<Self>, refresh: Arc<Refresh>, cause: Cause, flushes: FlushGeneration) {
        let (question, zone, watch) =
            (&refresh.question, self.context_with_upstreams().await, self.evidence.load_full());
        let sharing = self.sharing.load_full();
        let fetch = Fetch {
            refresh: &refresh,
            zone: &zone,
            store: &self.store,
            flushes,
            replicas: &self.replicas,
            guard: &self.guard,
            sharing: sharing.as_deref(),
            watch: watch.as_deref().map(|watch| &**watch),
            clock: &self.clock,
        };
        let has_failed =
            || self.last_failure(question).is_some_and(|hold| !hold.failure.is_answer());
        let mut outcome = fetch.ask(has_failed).await;
        // A reload may have changed the policy while upstream was being asked.
        let (context, now) = (self.context.load(), self.clock.now());
        let mut follow_ups = Vec::new();
        let failure = match &mut outcome {
            Ok(fetched) => {
                if cause.is_client() {
                    let links = fetched.links.iter();
                    links.for_each(|(_, link)| link.last_asked.advance(refresh.started));
                }
                fetch.store(fetched, &context.config, now, |name, entry, put| {
                    follow_ups.extend(self.follow_up(name, entry, put, &context, now));
                });
                self.stats.upstream_latency.observe(now.since(refresh.started));
                fetched.stale.as_ref()
            }
            Err(failure) => {
                if !failure.is_answer() {
                    self.store.remove_if_contradicted(question);
                }
                Some(&*failure)
            }
        };
        self.record_pace(&refresh, failure, &context, now);
        self.conclude(&refresh, failure, now);
        for (question, next) in follow_ups {
            // A follow-up starts none of its own kind, or an upstream that keeps changing its mind
            // would be asked without end. What is left contradicted is asked by its next client.
            if next != cause
                && cause != Cause::Recheck
                && self.start(question.clone(), next, now).is_err()
            {
                self.store.remove_if_contradicted(&question);
            }
        }
        refresh.outcome.set(outcome).ok();
    }

    /// Tells the other parts of a new `entry`, and returns the refreshes that it calls for.
    fn follow_up(
        &self,
        name: &Name,
        entry: &Entry,
        put: Put,
        context: &Arc<ZoneContext>,
        now: Time,
    ) -> impl Iterator<Item = (Question, Cause)> + use<> {
        let policy = &context.config.policy;
        if put.stored {
            self.keep_warm.schedule(name, entry, policy, now);
            self.subscribers.get().map(|subscribers| subscribers.send(name.clone()));
            if policy.wipe_guard && !entry.kind.is_negative() {
                self.guard.observe(Some(name), context, now);
            }
        }
        // Stubs ask for A and AAAA together, and fail or wait if either has no answer. The other one
        // is renewed often enough for both windows to end at about the same time.
        let interval =
            (policy.serve_stale_ttl / 10).clamp(OTHER_FAMILY_INTERVAL.0, OTHER_FAMILY_INTERVAL.1);
        let is_wanted = policy.discovery
            && put.stored
            && entry.kind != Kind::NxDomain
            && !policy.serve_stale_ttl.is_zero()
            && put.other_family.is_none_or(|confirmed| now >= confirmed + interval);
        let is_forwarded = |qtype: &_| context.local.lookup(name.view(), *qtype).is_none();
        let other = entry.qtype.other_family().filter(|_| is_wanted).filter(is_forwarded);
        let other =
            other.map(|qtype| (Question { qtype, ..entry.question(name) }, Cause::OtherFamily));
        put.contradicted.into_iter().map(|question| (question, Cause::Recheck)).chain(other)
    }

    /// Records whether `refresh`, which has just ended, kept to the client timeout.
    fn record_pace(
        &self,
        refresh: &Refresh,
        failure: Option<&Failure>,
        context: &ZoneContext,
        now: Time,
    ) {
        let timeout = context.client_timeout();
        if now > refresh.started + timeout && !timeout.is_zero() {
            self.record_overrun(refresh, now);
        } else if failure != Some(&Failure::Overloaded) {
            self.slowdown.record_in_time(refresh.started);
            if failure.is_none() {
                self.outage_log.answered(&self.zone, &refresh.question, now);
            }
        }
    }

    /// The context to ask upstream with. A zone that has only host names first waits for their
    /// lookups, so that its first clients are not failed a moment before there is an address.
    async fn context_with_upstreams(&self) -> Arc<ZoneContext> {
        loop {
            let context = self.context.load_full();
            if !context.upstreams.servers().is_empty() {
                return context;
            }
            let pending = context.config.upstream_names().filter(|host| host.is_pending());
            let lookups = Vec::from_iter(pending.map(|host| Box::pin(host.first_lookup())));
            if lookups.is_empty() {
                // A lookup changes the context first, and only then stops being pending.
                return self.context.load_full();
            }
            select_all(lookups).await;
        }
    }

    fn record_overrun(&self, refresh: &Refresh, now: Time) {
        if !refresh.overran.swap(true, Relaxed) {
            self.slowdown.record_overrun(&refresh.question.name, refresh.started, now);
        }
    }

    /// Ends `refresh`, and holds its question if it failed.
    fn conclude(&self, refresh: &Arc<Refresh>, failure: Option<&Failure>, now: Time) {
        let Refresh { question, started, .. } = &**refresh;
        if let Some(failure) = failure {
            self.stats.failures.count(FailureKind::from(failure));
            debug!(zone = %self.zone, %question, %failure, "refresh failed");
        }
        let (in_flight, holds) = &mut *self.state.lock();
        match (in_flight.remove(refresh), failure) {
            // After a flush, the question's hold belongs to the refresh that began later.
            (false, _) => {}
            // Our own overload says nothing about the question or the upstream.
            (true, Some(Failure::Overloaded)) => {}
            (true, None) => _ = holds.0.remove(question),
            (true, Some(failure)) => {
                let context = self.context.load();
                let length = holds.next_length(question, *started, context.upstreams.recovered());
                let until = now + length.min(context.config.policy.retry_interval);
                let hold = Hold { failure: failure.clone(), failed: now, until, started: *started };
                (0..holds.insert(question, hold)).for_each(|_| self.shed.count(Shed::Hold));
            }
        }
    }
}
