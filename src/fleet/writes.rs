//! What one zone has yet to write.
//!
//! The queues hold names, and the entries are taken from the cache when a batch is sent. So a name
//! that changes ten times is written once, and a flushed entry is never written. Removals are kept
//! here whole, since the cache may drop a denial long before the data that it removed would expire.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::value::Item;
use crate::base::clock::{Time, micros};
use crate::base::jitter;
use crate::wire::{Name, Type};

const MAX_CHANGES: usize = 4096;
const MAX_REMOVALS: usize = 4096;
/// A change waits between half of this and all of it, for others to join its batch.
const LINGER: Duration = Duration::from_millis(700);
const SHORTEST_RENEWAL: Duration = Duration::from_secs(1);
const LONGEST_RENEWAL: Duration = Duration::from_mins(5);
/// Each name of a renewal adds this to the shortest time before the next. The server's work grows
/// with the names that it is sent, however few commands carry them.
const RENEWAL_PER_NAME: Duration = Duration::from_millis(100);

pub struct Writes {
    changed: BTreeSet<Name>,
    changes_due: Time,
    /// What is left of the last renewal. It has no more names than the cache had.
    renewing: Vec<Name>,
    renewal_due: Time,
    /// The next renewal covers what has been confirmed since this time.
    renewed: Time,
    removals: BTreeMap<(Name, Type), Item>,
}

impl Default for Writes {
    /// The first renewal is due at once, and covers everything.
    fn default() -> Self {
        let (changed, renewing, removals) = Default::default();
        let (changes_due, renewal_due, renewed) = (Time::NEVER, Time::LONG_AGO, Time::LONG_AGO);
        Self { changed, changes_due, renewing, renewal_due, renewed, removals }
    }
}

impl Writes {
    /// Returns false if the queue is full.
    pub fn add_change(&mut self, name: &Name, now: Time) -> bool {
        if self.changed.is_empty() {
            self.changes_due = now + between_half_and_all(LINGER);
        }
        if self.changed.len() < MAX_CHANGES {
            self.changed.insert(name.clone());
        }
        self.changed.contains(name)
    }

    pub fn add_removal(&mut self, name: &Name, removal: Item) {
        if self.removals.len() >= MAX_REMOVALS {
            // Dropping the older half at once keeps the average cost of an insertion constant.
            let mut times: Vec<_> = self.removals.values().map(|old| old.confirmed).collect();
            let median = *times.select_nth_unstable(MAX_REMOVALS / 2).1;
            self.removals.retain(|_, old| old.confirmed > median);
        }
        self.removals.insert((name.clone(), removal.qtype), removal);
    }

    pub fn removals_of(&self, name: &Name) -> impl Iterator<Item = &Item> {
        let types = (name.clone(), Type(0))..=(name.clone(), Type(u16::MAX));
        self.removals.range(types).map(|(_, removal)| removal)
    }

    pub fn queued(&self) -> usize {
        self.changed.len() + self.renewing.len()
    }

    pub fn has_changes(&self) -> bool {
        !self.changed.is_empty()
    }

    /// When there is next something to do.
    pub fn due(&self) -> Time {
        match self.renewing.is_empty() {
            true => self.changes_due.min(self.renewal_due),
            false => Time::LONG_AGO,
        }
    }

    /// Makes the next renewal cover everything, and come no later than `due`.
    pub fn refill(&mut self, due: Time) {
        (self.renewed, self.renewal_due) = (Time::LONG_AGO, self.renewal_due.min(due));
    }

    /// Begins a renewal if one is due, and returns the time since which it covers confirmations.
    pub fn begin_renewal(&mut self, now: Time) -> Option<Time> {
        (self.renewing.is_empty() && self.renewal_due <= now).then(|| {
            self.renewal_due = Time::NEVER;
            self.removals.retain(|_, removal| now < removal.expires);
            std::mem::replace(&mut self.renewed, now)
        })
    }

    /// Queues the `names` of the renewal that has begun, and sets the time of the next.
    pub fn renew(&mut self, mut names: Vec<Name>, since: Time, window: Duration, now: Time) {
        let removed = self.removals.iter().filter(|(_, removal)| removal.confirmed >= since);
        names.extend(removed.map(|((name, _), _)| name.clone()));
        names.sort_unstable();
        names.dedup();
        let for_names = RENEWAL_PER_NAME * u32::try_from(names.len()).unwrap_or(u32::MAX);
        let period = (window / 4).max(for_names).clamp(SHORTEST_RENEWAL, LONGEST_RENEWAL);
        self.renewal_due = self.renewal_due.min(now + between_half_and_all(period));
        self.renewing = names;
    }

    /// Brings the next renewal forward if it is too far off for a `window` that has been shortened.
    pub fn fit_renewal(&mut self, window: Duration, now: Time) {
        self.renewal_due = self.renewal_due.min(now + window / 4);
    }

    /// The next name to write. Changes come first.
    pub fn take(&mut self) -> Option<Name> {
        let name = self.changed.pop_first().or_else(|| self.renewing.pop());
        if self.changed.is_empty() {
            self.changes_due = Time::NEVER;
        }
        if self.renewing.is_empty() {
            self.renewing.shrink_to_fit();
        }
        name
    }
}

pub fn between_half_and_all(span: Duration) -> Duration {
    let span = micros(span).unsigned_abs();
    Duration::from_micros(jitter::within(span / 2..span + 1))
}
