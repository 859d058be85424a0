//! Whether an entry may be served, and with what TTL. Every such rule is in this file, as a
//! function of the entry, a policy and the time.

use std::num::NonZeroU32;
use std::time::Duration;

use super::entry::{Entry, Kind, KindSet, Marks};
use crate::base::clock::Time;
use crate::config::Policy;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Freshness {
    Fresh {
        ttl: u32,
        /// It is near enough to expiry for a hit to refresh it.
        prefetch: bool,
    },
    /// Past its TTL, and within its window.
    Stale { ttl: u32, age: Duration },
    /// Past its window, and never served.
    Expired,
}

impl Entry {
    /// How the entry may be served to the question that it was fetched for.
    pub fn freshness(&self, policy: &Policy, now: Time) -> Freshness {
        let Marks { fallback_only, contradicted_by, denied_after, .. } = self.marks;
        if fallback_only || contradicted_by != KindSet::EMPTY || denied_after.is_some() {
            return self.freshness_as_fallback(policy, now);
        }
        let lifetime = self.lifetime(policy);
        if self.is_leased(now) {
            return Freshness::Fresh { ttl: lifetime, prefetch: false };
        }
        let age = now.since(self.confirmed()).as_secs();
        if age >= lifetime.into() {
            return self.freshness_as_fallback(policy, now);
        }
        let prefetch = policy.prefetch && now >= self.refresh_due(policy);
        Freshness::Fresh { ttl: lifetime - age as u32, prefetch }
    }

    /// How the entry may be served where it cannot be fresh, even if its TTL has not ended.
    pub fn freshness_as_fallback(&self, policy: &Policy, now: Time) -> Freshness {
        let left = self.window_end(policy).since(now.max(self.confirmed()));
        if left.is_zero() || policy.serve_stale_ttl.is_zero() {
            return Freshness::Expired;
        }
        Freshness::Stale { ttl: self.stale_ttl(policy, left), age: now.since(self.confirmed()) }
    }

    /// Ends the entry's TTL now, and leaves it as a fallback for one stale window.
    pub fn make_fallback(&mut self, now: Time) {
        let denied = self.denied();
        (self.received, self.lease) = (self.confirmed().into(), None);
        denied.inspect(|&denied| self.set_denied(denied));
        // The TTL does not become 0, because an entry with TTL 0 may be no fallback at all.
        let age = now.since(self.received.get()).as_secs().try_into().unwrap_or(u32::MAX);
        self.ttl = self.ttl.min(age.max(1));
        self.marks.fallback_only = true;
    }

    pub fn is_leased(&self, now: Time) -> bool {
        self.lease.as_ref().is_some_and(|lease| lease.is_live(now))
    }

    /// The TTL for the clients who waited for this entry, whatever has become of it since.
    pub fn remaining_ttl(&self, policy: &Policy, now: Time) -> u32 {
        self.fresh_until(policy).since(now).as_secs() as u32
    }

    /// The TTL of a stale record, which is never 0 (RFC 8767 4) nor outlasts the window.
    pub fn stale_ttl(&self, policy: &Policy, window_left: Duration) -> u32 {
        let left = window_left.as_secs().try_into().unwrap_or(u32::MAX);
        policy.reply_ttl.min(self.lifetime(policy)).min(left).max(1)
    }

    /// When the data was last known to be right.
    pub fn confirmed(&self) -> Time {
        match &self.lease {
            Some(lease) => self.received.get().max(lease.proof()),
            None => self.received.get(),
        }
    }

    pub fn fresh_until(&self, policy: &Policy) -> Time {
        self.confirmed() + Duration::from_secs(self.lifetime(policy).into())
    }

    pub fn window_end(&self, policy: &Policy) -> Time {
        let end = match self.lifetime(policy) {
            0 if !policy.stale_zero_ttl => self.fresh_until(policy),
            _ => self.fresh_until(policy) + policy.serve_stale_ttl,
        };
        self.denied().map_or(end, |denied| end.min(denied + policy.stale_over_negative))
    }

    /// When upstream first denied the entry, if it has been kept over that denial.
    pub fn denied(&self) -> Option<Time> {
        Some(self.received.get() + Duration::from_millis(self.marks.denied_after?.get().into()))
    }

    pub fn set_denied(&mut self, when: Time) {
        let millis = when.since(self.received.get()).as_millis().try_into().unwrap_or(u32::MAX);
        self.marks.denied_after = NonZeroU32::new(millis.max(1));
    }

    /// The start of the last 10-20% of the TTL. The entry's time of arrival supplies the jitter.
    pub fn refresh_due(&self, policy: &Policy) -> Time {
        let jitter = (self.received.get().0 as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32;
        let per_mille = 800 + jitter % 101;
        self.confirmed() + Duration::from_millis(u64::from(self.lifetime(policy)) * per_mille)
    }

    /// A limit lowered by a reload shortens a cached entry's life. None that is raised extends it.
    fn lifetime(&self, policy: &Policy) -> u32 {
        self.ttl.min(self.kind.max_ttl(policy))
    }
}

impl Kind {
    /// The TTL to store for one that upstream gave.
    pub fn bounded_ttl(self, ttl: u32, policy: &Policy) -> u32 {
        ttl.max(policy.min_ttl).min(self.max_ttl(policy))
    }

    fn max_ttl(self, policy: &Policy) -> u32 {
        match self.is_negative() {
            true => policy.max_ttl.min(policy.max_negative_ttl),
            false => policy.max_ttl,
        }
    }
}
