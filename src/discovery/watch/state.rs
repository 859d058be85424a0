//! One watch: what the registry last said of a service, and how far that is trusted.
//!
//! The watch owns the service's lease. The lease is live only while the watch is working, is fully
//! trusted and has a recent proof.

use std::collections::BTreeSet;
use std::sync::Arc;

use parking_lot::Mutex;
use strum::{IntoStaticStr, VariantArray};
use tokio::sync::Notify;
use tracing::{info, warn};

use super::registry::{Event, Listing, Service, Subscriber};
use crate::answer::Zone;
use crate::base::clock::{Clock, Time};
use crate::base::counters::Tally;
use crate::cache::Lease;
use crate::wire::Name;

/// The cached names that are about one service.
pub type ServiceNames = Arc<Mutex<BTreeSet<Name>>>;

pub struct Watch {
    pub zone: Arc<Zone>,
    pub service: Service,
    pub names: ServiceNames,
    /// Notified when the watch's state or one of the service's entries has changed.
    pub changed: Notify,
    state: Mutex<State>,
    counts: Arc<Tally<WatchCount>>,
}

/// What a zone's watches count for its metrics.
#[derive(Debug, Clone, Copy, PartialEq, VariantArray, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum WatchCount {
    Change,
    /// DNS or a consistent read contradicted the watch.
    Difference,
    Error,
}

/// How a watch stands, for an operator.
pub struct WatchState {
    pub service: String,
    pub last_proof: Option<Time>,
    /// Why it has no live lease, if it has none.
    pub failure: Option<String>,
}

/// What the entries of the service are compared with.
pub struct View {
    /// Absent while the watch is broken.
    pub listing: Option<Arc<dyn Listing>>,
    /// Present while entries that agree with the listing may be leased.
    pub lease: Option<Arc<Lease>>,
    /// Entries that were asked of upstream before this must be refreshed.
    pub outdated: Option<Time>,
    /// How many changes the registry has reported.
    pub changes: u64,
}

#[derive(Default)]
struct State {
    listing: Option<Arc<dyn Listing>>,
    /// A lease stands for one listing. It is replaced with the listing, so that a later proof
    /// cannot revive the entries that agreed with an earlier one.
    lease: Option<Arc<Lease>>,
    last_proof: Option<Time>,
    failure: Option<String>,
    distrust: Option<Distrust>,
    outdated: Option<Time>,
    changes: u64,
}

/// Why the watch waits for a consistent read to confirm it.
#[derive(Clone, Copy, PartialEq)]
enum Distrust {
    Doubted,
    Contradicted,
}

impl Watch {
    pub fn new(
        zone: Arc<Zone>,
        service: Service,
        names: ServiceNames,
        counts: Arc<Tally<WatchCount>>,
    ) -> Self {
        Self { zone, service, names, state: Mutex::default(), changed: Notify::new(), counts }
    }

    pub fn view(&self, now: Time) -> View {
        let state = self.state.lock();
        View {
            listing: state.listing.clone().filter(|_| state.failure.is_none()),
            lease: state.lease.clone().filter(|lease| lease.is_live(now)),
            outdated: state.outdated,
            changes: state.changes,
        }
    }

    pub fn state(&self, now: Time) -> WatchState {
        let live = self.view(now).lease.is_some();
        let state = self.state.lock();
        let failure = match (&state.failure, state.distrust, state.last_proof) {
            _ if live => None,
            (Some(failure), ..) => Some(failure.as_str()),
            (_, Some(_), _) => Some("distrusted until a consistent read agrees"),
            (.., Some(_)) => Some("no heartbeat"),
            (.., None) => Some("starting"),
        };
        let failure = failure.map(str::to_owned);
        WatchState { service: self.service.to_string(), last_proof: state.last_proof, failure }
    }

    /// Ends the lease and has the entries refreshed, because the source `by` says something else.
    pub fn contradicted(&self, by: &str) {
        let mut state = self.state.lock();
        if state.distrust.replace(Distrust::Contradicted) != Some(Distrust::Contradicted) {
            self.counts.count(WatchCount::Difference);
            warn!(zone = %self.zone.name, service = %self.service, "{by} differs from the watch");
        }
        state.end_lease();
        state.outdated = Some(self.zone.clock.now());
        self.changed.notify_one();
    }

    fn note_change(&self, state: &mut State) {
        (state.outdated, state.changes) = (Some(self.zone.clock.now()), state.changes + 1);
        self.counts.count(WatchCount::Change);
    }

    fn set_failure(&self, state: &mut State, failure: Option<String>) {
        let (zone, service) = (&self.zone.name, &self.service);
        match &failure {
            _ if failure == state.failure => return,
            Some(cause) => warn!(%zone, %service, cause, "watch is broken"),
            None => info!(%zone, %service, "watch is working again"),
        }
        state.failure = failure;
    }
}

impl Subscriber for Watch {
    fn report(&self, event: Event) {
        let mut state = self.state.lock();
        if matches!(event, Event::Listed(_) | Event::Unproven(_) | Event::Failed(_)) {
            state.end_lease();
        }
        match event {
            Event::Listed(listing) => {
                state.lease = None;
                if state.listing.replace(listing).is_some() {
                    self.note_change(&mut state);
                }
            }
            Event::Changed => self.note_change(&mut state),
            Event::Proof(at) => {
                self.set_failure(&mut state, None);
                state.last_proof = Some(at);
                state.renew_lease();
            }
            Event::Unproven(cause) => self.set_failure(&mut state, Some(cause.to_owned())),
            Event::Failed(cause) | Event::TimedOut(cause) => {
                self.counts.count(WatchCount::Error);
                return self.set_failure(&mut state, Some(cause));
            }
            Event::Doubted => {
                state.distrust.get_or_insert(Distrust::Doubted);
                return state.end_lease();
            }
            Event::Confirmed => {
                state.distrust = None;
                state.renew_lease();
            }
            Event::Contradicted => {
                drop(state);
                self.contradicted("a consistent read");
            }
        }
        self.changed.notify_one();
    }

    fn wants_confirmation(&self) -> bool {
        let state = self.state.lock();
        state.distrust.is_some() && state.failure.is_none()
    }

    fn clock(&self) -> &Clock {
        &self.zone.clock
    }
}

impl State {
    fn renew_lease(&mut self) {
        if let (None, None, Some(proof)) = (self.distrust, &self.failure, self.last_proof) {
            self.lease.get_or_insert_with(|| Arc::new(Lease::new(proof))).renew(proof);
        }
    }

    fn end_lease(&self) {
        self.lease.iter().for_each(|lease| lease.end());
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        self.state.get_mut().end_lease();
    }
}
