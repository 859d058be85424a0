//! The schedule of `keep-warm`: names that clients have asked for lately are refreshed before their
//! TTL ends, so that no client waits for them.

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::stats::Shed;
use crate::base::clock::{Clock, Time};
use crate::base::counters::Tally;
use crate::cache::{Entry, Freshness, Kind, Store};
use crate::config::Policy;
use crate::wire::{Name, Question};

/// The least time between two refreshes of a zone, which makes at most 500 a second.
const MIN_INTERVAL: Duration = Duration::from_millis(2);
/// The schedule has room for one question to this many bytes of the zone's cache.
const CACHE_BYTES_PER_QUESTION: u64 = 2048;
/// Timers stand still in suspend, so a long sleep is taken in pieces.
const LONGEST_SLEEP: Duration = Duration::from_secs(30);

pub struct KeepWarm {
    schedule: Mutex<Schedule>,
    /// Signalled when a question becomes the first that is due.
    new_first: Notify,
    store: Arc<Store>,
    shed: Arc<Tally<Shed>>,
}

/// When to look at each question next. Both fields have the same pairs.
#[derive(Default)]
struct Schedule {
    by_time: BTreeSet<(Time, Question)>,
    by_question: HashMap<Question, Time>,
}

impl KeepWarm {
    pub fn new(store: Arc<Store>, shed: Arc<Tally<Shed>>) -> Self {
        Self { schedule: Mutex::default(), new_first: Notify::new(), store, shed }
    }

    /// Schedules an entry if it is in use. Idle ones would take the room of those that are.
    pub fn schedule(&self, name: &Name, entry: &Entry, policy: &Policy, now: Time) {
        if let Some(due) = due_time(entry, policy).filter(|_| is_in_use(entry, policy, now)) {
            self.insert(entry.question(name), due);
        }
    }

    pub fn schedule_all(&self, policy: &Policy, now: Time) {
        if !policy.keep_warm.is_zero() {
            let Ok(()) = self.store.for_each::<Infallible>(|name, entries| {
                entries.iter().for_each(|entry| self.schedule(name, entry, policy, now));
                Ok(())
            });
        }
    }

    /// Takes the first question off the schedule if it is due, and returns it if it needs a refresh.
    pub fn take_due(&self, policy: &Policy, now: Time) -> Option<Question> {
        let question = {
            let mut schedule = self.schedule.lock();
            schedule.by_time.first().filter(|(due, _)| *due <= now)?;
            let (_, question) = schedule.by_time.pop_first()?;
            schedule.by_question.remove(&question);
            question
        };
        let entry = self.store.get(&question)?;
        let due = due_time(&entry, policy)?;
        if now < due {
            self.insert(question, due);
            return None;
        }
        if !is_in_use(&entry, policy, now) || entry.freshness(policy, now) == Freshness::Expired {
            return None;
        }
        // This is the time of the next try. If the refresh succeeds, it is scheduled anew.
        self.insert(question.clone(), now + policy.retry_interval.max(Duration::from_secs(1)));
        (!entry.is_leased(now)).then_some(question)
    }

    /// Ends when a question may be due.
    pub async fn wait(&self, clock: &Clock) {
        tokio::time::sleep(MIN_INTERVAL).await;
        let due = self.schedule.lock().by_time.first().map_or(Time::NEVER, |(due, _)| *due);
        let idle = due.since(clock.now());
        if !idle.is_zero() {
            tokio::time::timeout(idle.min(LONGEST_SLEEP), self.new_first.notified()).await.ok();
        }
    }

    fn insert(&self, question: Question, due: Time) {
        let room = (self.store.capacity() / CACHE_BYTES_PER_QUESTION).clamp(64, 16_384) as usize;
        let mut schedule = self.schedule.lock();
        if let Some(old) = schedule.by_question.insert(question.clone(), due) {
            schedule.by_time.remove(&(old, question.clone()));
        }
        if schedule.by_time.first().is_none_or(|(first, _)| due < *first) {
            self.new_first.notify_one();
        }
        schedule.by_time.insert((due, question));
        // The question that is due last stays fresh longest without our help, so it is the one to go.
        if schedule.by_time.len() > room
            && let Some((_, last)) = schedule.by_time.pop_last()
        {
            schedule.by_question.remove(&last);
            self.shed.count(Shed::KeepWarm);
        }
    }
}

fn is_in_use(entry: &Entry, policy: &Policy, now: Time) -> bool {
    now < entry.last_asked.get() + policy.keep_warm
}

/// When a prefetch would start, or earlier if upstream is too slow to answer by the end of the TTL.
fn due_time(entry: &Entry, policy: &Policy) -> Option<Time> {
    let lifetime = entry.fresh_until(policy).since(entry.confirmed());
    if policy.keep_warm.is_zero() || lifetime.is_zero() || entry.kind == Kind::NxDomain {
        return None;
    }
    let lead = (entry.lag.get() * 2).min(lifetime / 2);
    Some(entry.refresh_due(policy).min(entry.fresh_until(policy) - lead))
}
