//! What a copy of another host's answer does to the entries of its name.
//!
//! Unlike a reply, a copy may be older than what is cached, and upstream cannot be asked to settle a
//! contradiction. So a copy never replaces data that is fresh or as recent, and marks nothing.

use std::time::Duration;

use super::entry::{Entry, Kind};
use super::freshness::Freshness;
use super::merge::{MAX_ENTRIES, contradict};
use crate::base::clock::Time;
use crate::config::Policy;

/// Each read dates the same answer a little differently, by up to its round trip.
const SAME_COPY: Duration = Duration::from_secs(1);

/// An entry from the shared cache.
pub struct Copied {
    pub entry: Entry,
    /// It is a denial that another host believed, and so replaces the older entries of every type.
    pub is_removal: bool,
    /// This host has evidence that the registry denies what exists. Another host may have lacked
    /// it, so its removals are not taken, and its data outweighs a denial that nobody checked.
    pub during_wipe: bool,
}

impl Copied {
    /// The entries with this among them, or `None` if it adds nothing.
    pub(super) fn merge(&self, cached: &[Entry], policy: &Policy, now: Time) -> Option<Vec<Entry>> {
        // The fleet keeps two types that contradict each other only if upstream does answer them so.
        let competes = |old: &Entry| {
            old.qtype == self.entry.qtype
                || old.source != Entry::FLEET && contradict(old, &self.entry, policy)
        };
        let wins = |old: &Entry| self.loses_to(old, policy, now);
        let is_beaten = |old: &Entry| !old.dnssec.checking_disabled() && competes(old) && wins(old);
        if self.during_wipe && self.is_removal || cached.iter().any(is_beaten) {
            return None;
        }
        let mut new = self.entry.clone();
        for old in cached.iter().filter(|old| old.qtype == self.entry.qtype) {
            new.last_asked.advance(old.last_asked.get());
            // The time that `serve-stale-over-negative` allows runs on from this host's first denial.
            if let Some(denied) = old.denied().filter(|&denied| denied > new.received.get()) {
                new.set_denied(denied);
            }
        }
        let stays = |old: &&Entry| wins(old) || old.qtype != new.qtype && !self.is_removal;
        let mut entries: Vec<_> = cached.iter().filter(stays).cloned().collect();
        // A copy past this host's window is not served, but still shows that older entries are wrong.
        if new.freshness(policy, now) != Freshness::Expired && entries.len() < MAX_ENTRIES {
            entries.push(new);
        } else if entries.len() == cached.len() {
            return None;
        }
        Some(entries)
    }

    fn loses_to(&self, old: &Entry, policy: &Policy, now: Time) -> bool {
        let copy = &self.entry;
        match old.freshness(policy, now) {
            _ if self.during_wipe && old.kind == Kind::NxDomain && !copy.kind.is_negative() => {
                false
            }
            Freshness::Fresh { .. } => true,
            Freshness::Stale { .. } if old.denied().is_some() && copy.kind.is_negative() => true,
            _ if old.source == Entry::FLEET && old.has_same_answer(copy) => {
                old.received.get() + SAME_COPY >= copy.received.get()
            }
            _ => old.known_right_at() >= copy.received.get(),
        }
    }
}
