//! One zone's part in the shared cache: the queues that its refreshes and clients add to.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;

use super::flushes::Flushes;
use super::health::Condition;
use super::reads::{PATIENCE, Read, Reads};
use super::state::{ReadResult, State, WriteResult};
use super::value::{Item, SharedAnswer};
use super::writes::Writes;
use crate::base::clock::Time;
use crate::cache::Selector;
use crate::wire::Name;

/// How long after start-up a client waits for the first connection, with its handshakes.
const FIRST_CONNECTION: Duration = Duration::from_millis(500);

/// What the shared cache needs of this host's own. `refresh` sits above this module, so it
/// implements this trait.
pub trait LocalZone: Send + Sync {
    /// The zone's `serve-stale-ttl`.
    fn window(&self) -> Duration;

    /// The names with something to share that was confirmed at `since` or later.
    fn confirmed_since(&self, since: Time) -> Vec<Name>;

    /// What there is to share of `name`.
    fn items(&self, name: &Name) -> Vec<Item>;

    /// Caches `answer` unless something as recent is cached, and says whether it did. Gives `None`
    /// if it would not have been accepted from an upstream.
    fn take(&self, answer: &SharedAnswer) -> Option<bool>;
}

pub struct SharedZone {
    pub(super) name: Name,
    /// It owns this, so a strong reference would keep both alive after a reload has removed them.
    pub(super) local: Weak<dyn LocalZone>,
    pub(super) reads: Mutex<Reads>,
    pub(super) writes: Mutex<Writes>,
    /// Locked while a shared answer is checked and cached, so that no flush falls between the two.
    pub(super) flushes: Mutex<Flushes>,
    state: Arc<State>,
}

impl SharedZone {
    pub(super) fn new(name: Name, local: Weak<dyn LocalZone>, state: Arc<State>) -> Self {
        let (reads, writes, flushes) = Default::default();
        Self { name, local, reads, writes, flushes, state }
    }

    /// Has `name` written soon.
    pub fn changed(&self, name: &Name, now: Time) {
        let mut writes = self.writes.lock();
        if !writes.has_changes() {
            self.state.writes_queued.notify_one();
        }
        if !writes.add_change(name, now) {
            self.state.stats.writes.count(WriteResult::Shed);
        }
    }

    /// Keeps a negative answer that has replaced data, to be written whenever `name` is.
    pub fn add_removal(&self, name: &Name, removal: Item) {
        self.writes.lock().add_removal(name, removal);
    }

    pub fn count_answer(&self) {
        self.state.stats.answers.fetch_add(1, Relaxed);
    }

    /// Must come before the flush of this host's cache. `lifetime` is the longest that an answer lasts.
    pub fn flush(&self, selector: &Selector, lifetime: Duration, now: Time) {
        self.flushes.lock().add(&self.name, selector, lifetime, now);
        self.state.writes_queued.notify_one();
    }

    /// The read of `name` that is under way or has just ended, started now if need be and if allowed.
    pub fn read(&self, name: &Name, has_fallback: bool, now: Time) -> Option<Arc<Read>> {
        let mut reads = self.reads.lock();
        if let Some(read) = reads.current(name, now) {
            return Some(read);
        }
        let awaited_until = self.awaited_until(now)?;
        let is_prompt = |is_urgent| is_urgent || self.state.pacer.lock().next() <= now;
        let awaited_until = |is_urgent| if is_prompt(is_urgent) { awaited_until } else { now };
        let read = reads.add(name, has_fallback, awaited_until, now);
        match read {
            Some(_) => self.state.reads_queued.notify_one(),
            None => self.state.stats.reads.count(ReadResult::Shed),
        }
        read
    }

    /// Whether a client that wanted `name` now would wait for a read of it. This has no effect.
    pub fn would_wait(&self, name: &Name, now: Time) -> bool {
        match self.reads.lock().current(name, now) {
            Some(read) => !read.ended.initialized() && now < read.awaited_until,
            None => self.awaited_until(now).is_some_and(|until| now < until),
        }
    }

    /// Until when a read that starts now is worth waiting for, or `None` if none should start.
    fn awaited_until(&self, now: Time) -> Option<Time> {
        let health = self.state.health.lock();
        let is_overdue = health.reading_since.is_some_and(|since| since + PATIENCE <= now);
        match health.condition() {
            Condition::Down => None,
            Condition::Slow => Some(now),
            Condition::Connecting => Some(health.since + FIRST_CONNECTION),
            Condition::Up | Condition::Rejecting if is_overdue => Some(now),
            Condition::Up | Condition::Rejecting => Some(now + PATIENCE),
        }
    }
}
