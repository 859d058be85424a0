//! Refreshing ahead of expiry, unasked, what clients have asked for lately.

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::sync::{Arc, Weak};
use std::time::Duration;

use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio_util::task::AbortOnDropHandle;

use super::{Cause, Shed, Zone};
use crate::base::clock::Time;
use crate::cache::{Entry, Freshness, Kind};
use crate::config::Policy;
use crate::wire::{Name, Question};

/// Between two refreshes of a zone, which makes at most 500 a second.
const PACE: Duration = Duration::from_millis(2);
/// The schedule has room for one question to this many bytes of the zone's cache.
const CACHE_BYTES_PER_QUESTION: u64 = 2048;
/// Timers stand still in suspend, so a long sleep is taken in pieces.
const LONGEST_SLEEP: Duration = Duration::from_secs(30);

/// When to look at each question next.
pub struct Warm {
    schedule: Mutex<Schedule>,
    sooner: Arc<Notify>,
    zone: Weak<Zone>,
}

#[derive(Default)]
struct Schedule {
    by_time: BTreeSet<(Time, Question)>,
    by_question: HashMap<Question, Time>,
    task: Option<AbortOnDropHandle<()>>,
}

impl Warm {
    pub(super) fn new(zone: Weak<Zone>) -> Self {
        Self { schedule: Mutex::default(), sooner: Arc::default(), zone }
    }
}

impl Zone {
    /// Schedules an entry that has just been stored.
    pub(super) fn keep_warm(&self, name: &Name, entry: &Entry, policy: &Policy) {
        if let Some(due) = self.warm_due(entry, policy) {
            self.schedule(entry.question(name), due);
        }
    }

    /// Schedules every entry, after a change of policy or a restore.
    pub(super) fn rewarm(&self) {
        let policy = &self.config().policy;
        if !policy.keep_warm.is_zero() {
            let Ok(()) = self.store.for_each::<Infallible>(|name, entries| {
                entries.iter().for_each(|entry| self.keep_warm(name, entry, policy));
                Ok(())
            });
        }
    }

    /// The prefetch point, or earlier if upstream is too far away to answer before expiry.
    fn warm_due(&self, entry: &Entry, policy: &Policy) -> Option<Time> {
        let lifetime = entry.expiry(policy).since(entry.confirmed());
        if policy.keep_warm.is_zero() || lifetime.is_zero() || entry.kind == Kind::NxDomain {
            return None;
        }
        let lead = (entry.received.since(entry.requested()) * 2).min(lifetime / 2);
        Some(entry.refresh_due(policy).min(entry.expiry(policy) - lead))
    }

    fn schedule(&self, question: Question, due: Time) {
        let room = (self.store.capacity() / CACHE_BYTES_PER_QUESTION).clamp(64, 16_384) as usize;
        let mut schedule = self.warm.schedule.lock();
        if let Some(old) = schedule.by_question.insert(question.clone(), due) {
            schedule.by_time.remove(&(old, question.clone()));
        }
        if schedule.by_time.first().is_none_or(|(first, _)| due < *first) {
            self.warm.sooner.notify_one();
        }
        schedule.by_time.insert((due, question));
        // What expires last needs its place least.
        if schedule.by_time.len() > room
            && let Some((_, last)) = schedule.by_time.pop_last()
        {
            schedule.by_question.remove(&last);
            self.stats.shed.count(Shed::KeepWarm);
        }
        schedule.task.get_or_insert_with(|| {
            AbortOnDropHandle::new(tokio::spawn(run(
                self.warm.zone.clone(),
                self.warm.sooner.clone(),
            )))
        });
    }

    /// Deals with the question that is due, or returns how long it is until one is.
    fn warm_next(self: &Arc<Self>) -> Option<Duration> {
        let now = self.clock.now();
        let question = {
            let mut schedule = self.warm.schedule.lock();
            let due = schedule.by_time.first().map_or(Time::NEVER, |(due, _)| *due);
            if now < due {
                return Some(due.since(now));
            }
            let (_, question) = schedule.by_time.pop_first()?;
            schedule.by_question.remove(&question);
            question
        };
        let policy = &self.config().policy;
        let entry = self.store.get(question.name.view(), question.qtype, question.dnssec, policy);
        // Under another type, it has a place of its own in the schedule.
        let entry = entry.filter(|entry| entry.qtype == question.qtype)?;
        let due = self.warm_due(&entry, policy)?;
        if now < due {
            self.schedule(question, due);
        } else if now < entry.last_asked.get() + policy.keep_warm
            && entry.freshness(policy, now) != Freshness::Expired
        {
            // A success moves this; after a failure it brings the next try.
            self.schedule(
                question.clone(),
                now + policy.retry_interval.max(Duration::from_secs(1)),
            );
            if !entry.is_vouched(now) {
                self.refresh(question, Cause::KeepWarm, now).ok();
            }
        }
        None
    }
}

async fn run(zone: Weak<Zone>, sooner: Arc<Notify>) {
    // Refreshes hold their zone, so those of a removed one could keep it alive between them.
    let in_force = || zone.upgrade().filter(|zone| zone.is_in_force());
    while let Some(idle) = in_force().map(|zone| zone.warm_next()) {
        match idle {
            Some(idle) => {
                drop(tokio::time::timeout(idle.min(LONGEST_SLEEP), sooner.notified()).await)
            }
            None => tokio::time::sleep(PACE).await,
        }
    }
}
