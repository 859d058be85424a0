//! When a client's lookup reads the shared cache, and whether the client waits for that.
//!
//! A read puts what it finds in the cache as a stale entry, so the walk and the verdict treat it like
//! any other fallback. Only a client that would otherwise get no data ever waits for one.

use std::sync::Arc;

use futures_util::future::select_all;

use super::verdict::{RefreshState, Verdict};
use super::walk::{Chain, End};
use super::zone::Zone;
use crate::base::clock::Time;
use crate::cache::Entry;
use crate::fleet::Read;
use crate::refresh::MAX_ALIASES;
use crate::wire::Question;

/// Enough for the longest chain to change once while one client waits.
const MAX_READS: usize = 2 * (MAX_ALIASES + 1);

/// One query's dealings with the shared cache. It allocates nothing unless there is a read.
#[derive(Default)]
pub(super) struct FleetWait {
    /// The reads that it has joined, each with whether it had ended when the client last woke.
    reads: Vec<(Arc<Read>, bool)>,
    /// When a refresh of this lookup will be late.
    next_read: Option<Time>,
    /// Until when the read of this lookup's missing link is worth waiting for.
    awaited_until: Option<Time>,
}

impl FleetWait {
    /// Reads the shared copy for `question`, if its refresh is late or has failed.
    pub fn consider(
        &mut self,
        (chain, zone, question): (&Chain<'_>, &Zone, &Question),
        refresh: &RefreshState,
        arrived: Time,
        now: Time,
    ) {
        let sharing = zone.refresher.sharing.load();
        let Some(sharing) = sharing.as_ref().filter(|sharing| sharing.covers(question)) else {
            return;
        };
        let due = match refresh {
            RefreshState::FinishedWithoutData => return,
            RefreshState::Running(_) if zone.upstreams().all_down(now) => now,
            RefreshState::Running(started) => arrived.min(*started) + sharing.late_after(),
            _ => now,
        };
        if now < due {
            self.next_read = Some(self.next_read.map_or(due, |other| other.min(due)));
            return;
        }
        let has_fallback =
            !matches!(chain.end, End::Missing(_)) || chain.question(chain.links.len()) != *question;
        if !self.reads.iter().any(|(read, _)| read.name == question.name)
            && self.reads.len() < MAX_READS
        {
            // A read that ended after this lookup began may have come too late for its walk.
            let is_news = |read: &Arc<Read>| read.ended.get().is_none_or(|&ended| ended >= now);
            let read = sharing.read(question, has_fallback, now).filter(is_news);
            self.reads.extend(read.map(|read| (read, false)));
        }
        let pending = self.reads.iter().find(|(read, ended)| !ended && read.name == question.name);
        if let Some((read, _)) = pending.filter(|_| !has_fallback) {
            self.awaited_until = Some(read.awaited_until);
        }
    }

    /// The verdict once the reads that [`Self::consider`] has seen to are taken into account.
    pub fn amend(&mut self, verdict: Verdict, now: Time) -> Verdict {
        let (next_read, awaited_until) = (self.next_read.take(), self.awaited_until.take());
        match (verdict, awaited_until) {
            (Verdict::Wait(until), _) => {
                Verdict::Wait(next_read.map_or(until, |due| due.min(until)))
            }
            (Verdict::Fail(_), Some(until)) if now < until => Verdict::Wait(until),
            (verdict, _) => verdict,
        }
    }

    pub async fn any_read_ends(&self) {
        let pending = self.reads.iter().filter(|(_, ended)| !ended);
        let waits: Vec<_> = pending.map(|(read, _)| Box::pin(read.ended.wait())).collect();
        match waits.is_empty() {
            true => std::future::pending().await,
            false => drop(select_all(waits).await),
        }
    }

    /// Called only between lookups, so that a walk and its verdict agree on which reads have ended.
    pub fn collect_finished(&mut self) {
        self.reads.iter_mut().for_each(|(read, ended)| *ended = read.ended.initialized());
    }
}

/// Counts a stale answer that has a link from the fleet.
pub(super) fn count_answer(chain: &Chain<'_>) {
    let copy = chain.links.iter().find(|link| link.entry.source == Entry::FLEET);
    if let Some(sharing) = copy.and_then(|link| link.zone?.refresher.sharing.load_full()) {
        sharing.zone.count_answer();
    }
}
