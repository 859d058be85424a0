//! The pause after a failed refresh, in which its question is not asked again (RFC 9520 3.2).
//!
//! Without it, every client of a failing name would send a query to an upstream that is in trouble.

use std::time::Duration;

use foldhash::HashMap;

use crate::base::clock::Time;
use crate::cache::Selector;
use crate::upstream::Failure;
use crate::wire::Question;

const MAX_HOLDS: usize = 4096;
const FIRST_HOLD: Duration = Duration::from_secs(1);
/// A failure this long after the end of a hold starts the doubling afresh.
const HOLD_MEMORY: Duration = Duration::from_secs(60);

/// A question's last failure. It is kept after the hold ends, so that the next one can be longer.
#[derive(Debug, Clone)]
pub struct Hold {
    pub failure: Failure,
    pub failed: Time,
    pub until: Time,
    /// When the refresh that failed began.
    pub(super) started: Time,
}

impl Hold {
    /// A failure says nothing about an upstream that has `recovered` since the refresh began.
    pub(super) fn applies(&self, recovered: Time, now: Time) -> bool {
        now < self.until && recovered <= self.started
    }

    pub(super) fn is_recent(&self, now: Time) -> bool {
        now < self.until + HOLD_MEMORY
    }
}

#[derive(Default)]
pub struct Holds(pub HashMap<Question, Hold>);

impl Holds {
    /// How long to hold `question`, whose refresh `started` then and has now failed.
    pub fn next_length(&self, question: &Question, started: Time, recovered: Time) -> Duration {
        let previous = self.0.get(question);
        let previous = previous.filter(|hold| recovered <= hold.started && hold.is_recent(started));
        previous.map_or(FIRST_HOLD, |hold| hold.until.since(hold.failed) * 2)
    }

    /// Returns how many holds were ended early to make room.
    pub fn insert(&mut self, question: &Question, hold: Hold) -> usize {
        let mut ended = 0;
        if self.0.len() >= MAX_HOLDS && !self.0.contains_key(question) {
            // Dropping the older half at once keeps the average cost of an insertion constant.
            let mut ends: Vec<_> = self.0.values().map(|old| old.until).collect();
            let median = *ends.select_nth_unstable(MAX_HOLDS / 2).1;
            let dropped = self.0.extract_if(|_, old| old.until <= median);
            ended = dropped.filter(|(_, old)| hold.failed < old.until).count();
        }
        self.0.insert(question.clone(), hold);
        ended
    }

    pub fn forget(&mut self, selector: &Selector) {
        self.0.retain(|question, _| !selector.covers(&question.name, question.qtype));
    }
}
