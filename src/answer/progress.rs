//! The refreshes that one query has joined, which it remembers from one lookup to the next.

use std::sync::Arc;

use futures_util::future::select_all;
use smallvec::SmallVec;
use tokio::sync::OwnedSemaphorePermit;

use super::fleet_wait::{self, FleetWait};
use super::verdict::{RefreshState, Verdict};
use super::walk::Chain;
use super::zone::Zone;
use crate::base::clock::Time;
use crate::refresh::{Cause, MAX_ALIASES, Refresh, Shed};
use crate::upstream::Failure;
use crate::wire::Question;

/// Enough for the longest chain to change twice while one client waits.
const MAX_REFRESHES: usize = 3 * (MAX_ALIASES + 1);

pub(super) struct Progress {
    pub arrived: Time,
    /// The refreshes that had ended when the client last woke.
    pub finished: SmallVec<[Arc<Refresh>; 2]>,
    running: SmallVec<[Arc<Refresh>; 2]>,
    fleet: FleetWait,
    /// Counts the client among those that wait in its zone.
    permit: Option<OwnedSemaphorePermit>,
}

impl Progress {
    pub fn new(arrived: Time) -> Self {
        let (finished, running, fleet) = Default::default();
        Self { arrived, finished, running, fleet, permit: None }
    }

    pub fn has_waited(&self) -> bool {
        self.permit.is_some()
    }

    /// The verdict on a chain of `zone` that is not fresh. It joins or starts the refreshes needed.
    pub fn decide(&mut self, chain: &Chain<'_>, zone: &Zone, may_wait: bool, now: Time) -> Verdict {
        let verdict = chain.verdict(self.arrived, now, |zone, question, cause| {
            let state = self.join(zone, &question, cause, now);
            self.fleet.consider((chain, zone, &question), &state, self.arrived, now);
            state
        });
        let verdict = self.fleet.amend(verdict, now);
        if let Verdict::Stale(..) = verdict {
            fleet_wait::count_answer(chain);
        }
        if !matches!(verdict, Verdict::Wait(_)) || self.has_waited() {
            return verdict;
        }
        self.permit = zone.waiters.clone().try_acquire_owned().ok().filter(|_| may_wait);
        if self.has_waited() {
            return verdict;
        }
        zone.stats.shed.count(if may_wait { Shed::WaitingClient } else { Shed::ConnectionQuery });
        chain.verdict_without_waiting(now)
    }

    /// Also returns when a read of the shared cache ends.
    pub async fn any_refresh_ends(&self) {
        tokio::select! {
            biased;
            () = self.any_running_ends() => {}
            () = self.fleet.any_read_ends() => {}
        }
    }

    async fn any_running_ends(&self) {
        match self.running.as_slice() {
            [] => std::future::pending().await,
            [only] => drop(only.outcome.wait().await),
            all => {
                drop(select_all(all.iter().map(|refresh| Box::pin(refresh.outcome.wait()))).await)
            }
        }
    }

    /// Another thread can end a refresh at any moment. This is called only between lookups, so that
    /// a walk and its verdict agree on which refreshes have ended.
    pub fn collect_finished(&mut self) {
        self.fleet.collect_finished();
        for refresh in std::mem::take(&mut self.running) {
            match refresh.outcome.initialized() {
                true => self.finished.push(refresh),
                false => self.running.push(refresh),
            }
        }
    }

    /// One query refreshes a question at most once, so it cannot loop on an answer with TTL 0.
    fn join(&mut self, zone: &Zone, question: &Question, cause: Cause, now: Time) -> RefreshState {
        let of_question = |refresh: &&Arc<Refresh>| refresh.question == *question;
        if let Some(refresh) = self.finished.iter().find(of_question) {
            return match refresh.outcome.get() {
                Some(Err(failure)) => RefreshState::Failed(failure.clone().into()),
                _ => RefreshState::FinishedWithoutData,
            };
        }
        if let Some(refresh) = self.running.iter().find(of_question) {
            return RefreshState::Running(refresh.started);
        }
        if self.finished.len() + self.running.len() >= MAX_REFRESHES {
            return RefreshState::Failed(Failure::Overloaded.into());
        }
        let refresh = zone.refresher.start(question.clone(), cause, now);
        refresh.map_or_else(RefreshState::Failed, |refresh| {
            let started = refresh.started;
            self.running.push(refresh);
            RefreshState::Running(started)
        })
    }
}
