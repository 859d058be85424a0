//! The refreshes under way in a zone, and the holds that failed ones leave.

use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use parking_lot::Mutex;
use strum::{IntoStaticStr, VariantArray};
use tokio::sync::SetOnce;

use super::interpret::Fetched;
use super::{Shed, Zone};
use crate::base::clock::Time;
use crate::cache::{Entry, Freshness, Selector};
use crate::upstream::Failure;
use crate::wire::{Name, Question};

const MAX_HOLDS: usize = 4096;
const FIRST_HOLD: Duration = Duration::from_secs(1);
/// A failure this long after the end of a hold starts the doubling afresh.
const HOLD_MEMORY: Duration = Duration::from_secs(60);

/// One question being asked upstream, for everyone who wants it.
pub struct Refresh {
    pub question: Question,
    pub started: Time,
    pub(super) outcome: SetOnce<Result<Fetched, Failure>>,
}

/// Why a refresh is wanted.
#[derive(Debug, Clone, Copy, PartialEq, VariantArray, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Cause {
    /// A client asks for something that is not held.
    Miss,
    /// A client asks for something that has expired.
    Expiry,
    /// The same while every upstream is down, when no client waits for it.
    Outage,
    Prefetch,
    KeepWarm,
    /// A watch or the member probes need it.
    Discovery,
}

impl Cause {
    /// How many refreshes may be under way for one more of this kind to start. Work that nobody
    /// waits for gives way first, and a flood of new names leaves room for the known ones.
    fn limit(self) -> usize {
        match self {
            Self::Outage | Self::Prefetch | Self::KeepWarm => 256,
            Self::Discovery => 1024,
            Self::Miss => 1536,
            Self::Expiry => 2048,
        }
    }

    pub(super) fn is_client(self) -> bool {
        matches!(self, Self::Miss | Self::Expiry | Self::Outage | Self::Prefetch)
    }
}

/// Why there is no refresh to wait for.
#[derive(Debug, Clone)]
pub struct Refusal {
    pub failure: Failure,
    /// The failure is remembered, not new.
    pub held: bool,
}

/// What a question's last failures left behind (RFC 9520 3.2).
#[derive(Debug, Clone)]
pub struct Hold {
    pub failure: Failure,
    pub failed: Time,
    pub until: Time,
    started: Time,
}

#[derive(Default)]
pub struct Refreshes(Mutex<State>);

#[derive(Default)]
struct State {
    running: HashMap<Question, Arc<Refresh>>,
    /// Includes those that a flush took out of `running`.
    count: usize,
    holds: HashMap<Question, Hold>,
}

impl Zone {
    /// The refresh of `question` that is under way, started now if need be and if allowed.
    pub fn refresh(
        self: &Arc<Self>,
        question: Question,
        cause: Cause,
        now: Time,
    ) -> Result<Arc<Refresh>, Refusal> {
        let mut state = self.refreshes.0.lock();
        match self.admit(&state, &question, cause, now) {
            Ok(None) => {}
            Ok(Some(running)) => return Ok(running),
            Err(refusal) => {
                if !refusal.held {
                    self.stats.shed.count(Shed::Refresh);
                }
                return Err(refusal);
            }
        }
        let refresh = Arc::new(Refresh { question, started: now, outcome: SetOnce::new() });
        state.running.insert(refresh.question.clone(), refresh.clone());
        state.count += 1;
        drop(state);
        self.stats.refreshes.count(cause);
        tokio::spawn(self.clone().fetch(refresh.clone(), cause, self.store.ticket()));
        Ok(refresh)
    }

    /// When the refresh that [`Self::refresh`] would give began, without starting one.
    pub(super) fn would_refresh(
        &self,
        question: &Question,
        cause: Cause,
        now: Time,
    ) -> Result<Time, Refusal> {
        let running = self.admit(&self.refreshes.0.lock(), question, cause, now)?;
        Ok(running.map_or(now, |refresh| refresh.started))
    }

    pub fn refreshes_in_flight(&self) -> usize {
        self.refreshes.0.lock().count
    }

    /// Whether clients get `entry` as stale. Expiry alone does not say: TTL 0 is always expired.
    pub fn is_serving_stale(&self, name: &Name, entry: &Entry, now: Time) -> bool {
        let (policy, question) = (&self.config().policy, entry.question(name));
        let timeout = self.client_timeout(policy);
        let state = self.refreshes.0.lock();
        let failed = state.holds.get(&question).is_some_and(|hold| now < hold.until + HOLD_MEMORY);
        let late =
            state.running.get(&question).is_some_and(|refresh| now >= refresh.started + timeout);
        matches!(entry.freshness(policy, now), Freshness::Stale { .. })
            && (failed || late || self.upstreams.all_down(now))
    }

    pub(super) fn last_failure(&self, question: &Question) -> Option<Hold> {
        self.refreshes.0.lock().holds.get(question).cloned()
    }

    /// Ends `refresh`, and holds its question if it failed.
    pub(super) fn conclude(&self, refresh: &Arc<Refresh>, failure: Option<&Failure>, now: Time) {
        let mut state = self.refreshes.0.lock();
        state.count -= 1;
        let question = &refresh.question;
        if !state.running.get(question).is_some_and(|running| Arc::ptr_eq(running, refresh)) {
            return;
        }
        state.running.remove(question);
        let previous = state.holds.remove(question);
        let Some(failure) = failure else { return };
        let previous = previous
            .filter(|hold| self.still_counts(hold) && refresh.started < hold.until + HOLD_MEMORY);
        let length = previous.map_or(FIRST_HOLD, |hold| hold.until.since(hold.failed) * 2);
        if state.holds.len() >= MAX_HOLDS {
            // Dropping the older half at once keeps the cost of each insertion constant.
            let mut ends: Vec<_> = state.holds.values().map(|hold| hold.until).collect();
            let median = *ends.select_nth_unstable(MAX_HOLDS / 2).1;
            let dropped = state.holds.extract_if(|_, hold| hold.until <= median);
            dropped
                .filter(|(_, hold)| now < hold.until)
                .for_each(|_| self.stats.shed.count(Shed::Hold));
        }
        let hold = Hold {
            failure: failure.clone(),
            failed: now,
            until: now + length.min(self.config.load().policy.retry_interval),
            started: refresh.started,
        };
        state.holds.insert(question.clone(), hold);
    }

    /// The running refresh to share, or `None` if one may start.
    fn admit(
        &self,
        state: &State,
        question: &Question,
        cause: Cause,
        now: Time,
    ) -> Result<Option<Arc<Refresh>>, Refusal> {
        if let Some(running) = state.running.get(question) {
            return Ok(Some(running.clone()));
        }
        if let Some(hold) = state.holds.get(question)
            && now < hold.until
            && self.still_counts(hold)
            // An upstream with only stale data is not failing: just the unasked refreshes pause.
            && !(hold.failure == Failure::Stale && matches!(cause, Cause::Miss | Cause::Expiry))
        {
            return Err(Refusal { failure: hold.failure.clone(), held: true });
        }
        if state.count >= cause.limit() {
            return Err(Refusal { failure: Failure::Overloaded, held: false });
        }
        Ok(None)
    }

    /// A recovery ends the holds of the refreshes that began before it.
    fn still_counts(&self, hold: &Hold) -> bool {
        self.upstreams.recovered() <= hold.started
    }
}

impl Refreshes {
    /// Makes the next client ask upstream afresh about what was flushed.
    pub(super) fn forget(&self, selector: &Selector) {
        let mut state = self.0.lock();
        let spared = |question: &Question| !selector.covers(&question.name, question.qtype);
        state.running.retain(|question, _| spared(question));
        state.holds.retain(|question, _| spared(question));
    }
}
