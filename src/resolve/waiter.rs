//! A client that waits for upstream.

use std::sync::Arc;

use futures_util::future::select_all;
use smallvec::SmallVec;
use tokio::sync::OwnedSemaphorePermit;

use super::chain::{Chain, MAX_ALIASES};
use super::lookup::Exchange;
use super::refreshes::{Refresh, Refusal};
use super::verdict::{Standing, Verdict};
use super::{Cause, Client, Resolver, Shed, Zone};
use crate::base::clock::Time;
use crate::upstream::Failure;
use crate::wire::{Query, Question};

/// Enough for the longest chain to change twice while one client waits.
const MAX_REFRESHES: usize = 3 * (MAX_ALIASES + 1);

/// A query whose reply is not ready. Dropping it cancels no refresh.
pub struct Waiter(Box<Waiting>);

struct Waiting {
    resolver: Arc<Resolver>,
    query: Query<'static>,
    client: Client,
    progress: Progress,
    until: Time,
}

impl Waiter {
    pub(super) fn new(
        resolver: Arc<Resolver>,
        query: Query<'static>,
        client: Client,
        progress: Progress,
        until: Time,
    ) -> Self {
        Self(Box::new(Waiting { resolver, query, client, progress, until }))
    }

    pub async fn reply(mut self) -> Vec<u8> {
        let Waiting { resolver, query, client, progress, until } = &mut *self.0;
        let mut out = Vec::with_capacity(256);
        loop {
            let timeout = until.since(resolver.clock.now());
            tokio::time::timeout(timeout, progress.any_ends()).await.ok();
            progress.settle();
            let mut exchange = Exchange { query, client, out: &mut out };
            match resolver.lookup(&mut exchange, progress, resolver.clock.now()) {
                Some(later) => *until = later,
                None => return out,
            }
        }
    }
}

/// What one query has been through.
pub(super) struct Progress {
    pub arrived: Time,
    /// The refreshes it has joined: those that had ended when it last woke, and the others.
    pub settled: SmallVec<[Arc<Refresh>; 2]>,
    running: SmallVec<[Arc<Refresh>; 2]>,
    /// Its place among the waiting clients of its zone.
    place: Option<OwnedSemaphorePermit>,
}

impl Progress {
    pub fn new(arrived: Time) -> Self {
        Self { arrived, settled: SmallVec::new(), running: SmallVec::new(), place: None }
    }

    pub fn has_waited(&self) -> bool {
        self.place.is_some()
    }

    /// The verdict on a chain of `zone` that is not fresh. A client with no room to wait is judged
    /// as if its refreshes had failed.
    pub fn decide(&mut self, chain: &Chain<'_>, zone: &Zone, may_wait: bool, now: Time) -> Verdict {
        let verdict = chain.verdict(self.arrived, now, |zone, question, cause| {
            self.join(zone, question, cause, now)
        });
        if !matches!(verdict, Verdict::Wait(_)) || self.has_waited() {
            return verdict;
        }
        self.place = zone.waiters.clone().try_acquire_owned().ok().filter(|_| may_wait);
        if self.has_waited() {
            return verdict;
        }
        zone.stats.shed.count(if may_wait { Shed::WaitingClient } else { Shed::ConnectionQuery });
        chain.verdict(self.arrived, now, |_, _, _| overloaded())
    }

    fn join(&mut self, zone: &Arc<Zone>, question: Question, cause: Cause, now: Time) -> Standing {
        let of_question = |refresh: &&Arc<Refresh>| refresh.question == question;
        if let Some(refresh) = self.settled.iter().find(of_question) {
            return match refresh.outcome.get() {
                Some(Err(failure)) => {
                    Standing::Failed(Refusal { failure: failure.clone(), held: false })
                }
                _ => Standing::Fruitless,
            };
        }
        if let Some(refresh) = self.running.iter().find(of_question) {
            return Standing::Running(refresh.started);
        }
        if self.settled.len() + self.running.len() >= MAX_REFRESHES {
            return overloaded();
        }
        match zone.refresh(question, cause, now) {
            Ok(refresh) => {
                let started = refresh.started;
                self.running.push(refresh);
                Standing::Running(started)
            }
            Err(refusal) => Standing::Failed(refusal),
        }
    }

    async fn any_ends(&self) {
        match self.running.as_slice() {
            [] => std::future::pending().await,
            [only] => drop(only.outcome.wait().await),
            all => {
                drop(select_all(all.iter().map(|refresh| Box::pin(refresh.outcome.wait()))).await)
            }
        }
    }

    /// Done only between lookups, so that a walk and its verdict see the same refreshes as ended.
    fn settle(&mut self) {
        for refresh in std::mem::take(&mut self.running) {
            match refresh.outcome.initialized() {
                true => self.settled.push(refresh),
                false => self.running.push(refresh),
            }
        }
    }
}

fn overloaded() -> Standing {
    Standing::Failed(Refusal { failure: Failure::Overloaded, held: false })
}
