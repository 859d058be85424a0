//! One log line when a zone starts serving stale answers, and one when it recovers.

use std::sync::atomic::{AtomicBool, AtomicI64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use tracing::{info, warn};

use crate::base::clock::Time;
use crate::wire::{Name, Question};

#[derive(Default)]
pub struct OutageLog {
    serving_stale: AtomicBool,
    /// Updated at most once a second, so that threads seldom write to the same memory.
    last_stale: AtomicI64,
    /// The question whose stale answer began the outage.
    first_stale: Mutex<Option<Question>>,
}

impl OutageLog {
    /// A timely answer to some other question counts as a recovery only after nothing has been stale
    /// for this long. Otherwise one failing name beside healthy ones would flood the log.
    const QUIET: Duration = Duration::from_secs(5);

    pub fn served_stale(
        &self,
        zone: &Name,
        question: impl FnOnce() -> Question,
        reason: &str,
        now: Time,
    ) {
        if Time(self.last_stale.load(Relaxed)) + Duration::from_secs(1) < now {
            self.last_stale.store(now.0, Relaxed);
        }
        if !self.serving_stale.load(Relaxed) && !self.serving_stale.swap(true, Relaxed) {
            let question = question();
            warn!(%zone, first = %question, reason, "serving stale answers");
            *self.first_stale.lock() = Some(question);
        }
    }

    /// Takes note of a fresh answer that came within the client timeout.
    pub fn answered(&self, zone: &Name, question: &Question, now: Time) {
        if !self.serving_stale.load(Relaxed) {
            return;
        }
        let quiet = Time(self.last_stale.load(Relaxed)) + Self::QUIET < now;
        if (quiet || self.first_stale.lock().as_ref() == Some(question))
            && self.serving_stale.swap(false, Relaxed)
        {
            info!(%zone, "recovered: answers are fresh again");
        }
    }
}
