//! Keeping a service's entries in step with its watch.
//!
//! DNS stays the only source of records. An entry that agrees with the watch gets its lease, and
//! one that does not is refreshed, at growing intervals, until it does.

use std::sync::Arc;
use std::time::Duration;

use super::state::{View, Watch};
use crate::base::clock::Time;
use crate::base::jitter;
use crate::cache::{EntryRef, Freshness};
use crate::refresh::Cause;

/// Every entry is refreshed this often, in case the watch has missed a change without knowing it.
const PULL_INTERVAL_MS: std::ops::Range<u64> = 30_000..60_000;
/// DNS and the watch may differ for this long, as one replica catches up with another.
const SETTLING: Duration = Duration::from_secs(2);
/// The pause between refreshes of an entry that differs from the watch. It doubles each time.
const FIRST_RETRY: Duration = Duration::from_millis(10);
const LONGEST_RETRY: Duration = Duration::from_secs(10);

/// How far the entries are behind the watch.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Lag {
    None,
    /// An entry has not been refreshed since the last change or pull.
    Outdated,
    /// An entry has been refreshed, and still says something else.
    Differs,
}

/// Makes a pass over the entries whenever they or the watch change, and when a retry is due.
pub async fn run(watch: &Watch) {
    let clock = &watch.zone.clock;
    let next_pull = |now| now + Duration::from_millis(jitter::within(PULL_INTERVAL_MS));
    let (mut pulled, mut pull_at) = (None, next_pull(clock.now()));
    let no_retries = (Time::LONG_AGO, FIRST_RETRY);
    let (mut retry_at, mut retry_delay) = no_retries;
    let (mut changes, mut differs_since, mut reported) = (0, None, false);
    loop {
        let now = clock.now();
        if now >= pull_at {
            (pulled, pull_at) = (Some(now), next_pull(now));
        }
        watch.note_cached_members(has_cached_members(watch, now), now);
        let mut view = watch.view(now);
        // While the watch is broken there is nothing to check, and entries go by their TTLs.
        if view.listing.is_some() {
            view.outdated = view.outdated.max(pulled);
        }
        if std::mem::replace(&mut changes, view.changes) != view.changes {
            ((retry_at, retry_delay), differs_since) = (no_retries, None);
        }

        let lag = reconcile(watch, &view, now >= retry_at).await;
        if lag == Lag::None {
            ((retry_at, retry_delay), differs_since, reported) = (no_retries, None, false);
        } else if now >= retry_at {
            (retry_at, retry_delay) = (now + retry_delay, (retry_delay * 2).min(LONGEST_RETRY));
        }
        if lag == Lag::Differs && !reported && now >= *differs_since.get_or_insert(now) + SETTLING {
            reported = true;
            watch.contradicted("DNS");
        }
        let wake = if lag == Lag::None { pull_at } else { pull_at.min(retry_at) };
        tokio::time::timeout(wake.since(now), watch.changed.notified()).await.ok();
    }
}

fn has_cached_members(watch: &Watch, now: Time) -> bool {
    let config = watch.zone.config();
    let has_members = |entry: EntryRef| {
        !entry.kind.is_negative() && entry.freshness(&config.policy, now) != Freshness::Expired
    };
    watch.names.lock().iter().any(|name| watch.zone.store.entries_of(name.view()).any(has_members))
}

/// Leases the entries that agree, and refreshes those that are outdated. On a `retry` it also
/// refreshes those that differ.
async fn reconcile(watch: &Watch, view: &View, retry: bool) -> Lag {
    let (names, mut worst) = (watch.names.lock().clone(), Lag::None);
    for name in &names {
        let now = watch.zone.clock.now();
        for entry in watch.zone.store.entries_of(name.view()) {
            let leases = entry.lease.as_ref().zip(view.lease.as_ref());
            let is_leased = leases.is_some_and(|(its, ours)| Arc::ptr_eq(its, ours));
            let listing = view.listing.as_ref().filter(|_| !is_leased);
            let agreement = listing.and_then(|listing| listing.agrees(name, &entry));
            if let (Some(true), Some(lease)) = (agreement, &view.lease) {
                watch.zone.store.lease(name, &entry, lease);
            }
            let lag = match agreement {
                _ if Some(entry.requested()) < view.outdated => Lag::Outdated,
                Some(false) => Lag::Differs,
                _ => continue,
            };
            if retry || lag == Lag::Outdated {
                watch.zone.refresher.start(entry.question(name), Cause::Discovery, now).ok();
            }
            worst = worst.max(lag);
        }
        // Large sets take a while to compare. Any change in the meantime causes another pass.
        tokio::task::yield_now().await;
    }
    worst
}
