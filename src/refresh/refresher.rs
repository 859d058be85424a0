//! Starting and ending the refreshes of one zone.

use std::sync::{Arc, OnceLock};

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
use super::interpret::Fetched;
use super::keep_warm::KeepWarm;
use super::outage_log::OutageLog;
use super::stats::{RefreshStats, Shed};
use crate::base::clock::{Clock, Time};
use crate::base::counters::Tally;
use crate::cache::{Entry, FlushGeneration, Freshness, Selector, Store};
use crate::upstream::{Failure, FailureKind};
use crate::wire::{Name, Question};

/// The write side of one zone.
pub struct Refresher {
    /// A reload replaces this. A refresh keeps using the upstreams that it began with.
    pub context: ArcSwap<ZoneContext>,
    pub stats: RefreshStats,
    pub outage_log: OutageLog,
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
        Self {
            zone: Name::from(&context.config.name),
            context: ArcSwap::from_pointee(context),
            stats: RefreshStats::default(),
            outage_log: OutageLog::default(),
            keep_warm: KeepWarm::new(store.clone(), shed.clone()),
            state: Mutex::default(),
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
            && (failed || late || context.upstreams.all_down(now))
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
    #[allow(dead_code)]
    pub fn set_evidence(&self, evidence: Option<Arc<dyn WatchEvidence>>) {
        self.evidence.store(evidence.map(Arc::new));
    }

    /// Removes entries, and makes the next client ask upstream afresh. Returns how many went.
    pub fn flush(&self, selector: &Selector) -> usize {
        let policy = &self.context.load_full().config.policy;
        let removed = self.store.flush(selector, policy, self.clock.now());
        self.forget(selector);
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
                let source = sources.get(usize::from(entry.source)).copied().flatten();
                entry.source = source.map_or(Entry::FORMER_UPSTREAM, |source| source as u8);
                if all_replaced {
                    entry.make_fallback(now);
                }
            });
        }
    }

    /// Puts what is cached on the keep-warm schedule, after a change of policy or a restart.
    pub fn schedule_keep_warm(&self) {
        self.keep_warm.schedule_all(&self.context.load_full().config.policy, self.clock.now());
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
            // An upstream with only stale data still answers, so clients go on asking it.
            && !(hold.failure == Failure::Stale && matches!(cause, Cause::Miss | Cause::Stale))
        {
            return Err(RefreshFailure { failure: hold.failure.clone(), held: true });
        }
        if in_flight.count >= cause.limit() {
            return Err(Failure::Overloaded.into());
        }
        Ok(None)
    }

    async fn run(self: Arc<Self>, refresh: Arc<Refresh>, cause: Cause, flushes: FlushGeneration) {
        let (question, context) = (&refresh.question, self.context_with_upstreams().await);
        let fetch = Fetch { refresh: &refresh, store: &self.store, flushes, clock: &self.clock };
        let mut outcome = fetch.ask(&context, || self.last_failure(question).is_some()).await;
        // A reload may have changed the policy while upstream was being asked.
        let (context, now) = (self.context.load(), self.clock.now());
        let mut contradicted = Vec::new();
        let failure = match &mut outcome {
            Ok(fetched) => {
                if cause.is_client() {
                    let links = fetched.links.iter();
                    links.for_each(|(_, link)| link.last_asked.advance(refresh.started));
                }
                contradicted = fetch.store(fetched, &context.config, now, |name, entry| {
                    self.keep_warm.schedule(name, entry, &context.config.policy);
                    self.subscribers.get().map(|subscribers| subscribers.send(name.clone()));
                });
                self.count_answer(&refresh, fetched, now);
                fetched.stale.then_some(&Failure::Stale)
            }
            Err(failure) => {
                self.store.remove_if_contradicted(question);
                Some(&*failure)
            }
        };
        self.conclude(&refresh, failure, now);
        // Rechecks start no more rechecks, or an upstream that keeps changing its mind would be asked
        // without end. What they contradict is asked again by its next client.
        if cause != Cause::Recheck {
            contradicted.into_iter().for_each(|question| self.recheck(question, now));
        }
        refresh.outcome.set(outcome).ok();
    }

    /// Asks again for an entry that another type's reply has contradicted.
    fn recheck(self: &Arc<Self>, question: Question, now: Time) {
        if self.start(question.clone(), Cause::Recheck, now).is_err() {
            self.store.remove_if_contradicted(&question);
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

    fn count_answer(&self, refresh: &Refresh, fetched: &Fetched, now: Time) {
        let latency = now.since(refresh.started);
        self.stats.upstream_latency.observe(latency);
        if !fetched.stale {
            let in_time = || latency <= self.context.load().client_timeout();
            self.outage_log.answered(&self.zone, &refresh.question, in_time, now);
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
