//! One watch: what the registry last said of a service, and how far that is trusted.
//!
//! The watch owns the service's lease. The lease is live only while the watch is working, is fully
//! trusted and has a recent proof.
//!
//! An empty listing needs care. A registry that was wiped gives one too, and so does a registry that
//! hides the service from our token. So while answers with members are cached, it is believed only
//! if the watch saw the members being removed.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use strum::{IntoStaticStr, VariantArray};
use tokio::sync::{Notify, watch};
use tracing::{info, warn};

use super::registry::{Event, Listing, Service, Subscriber};
use crate::answer::Zone;
use crate::base::clock::{Clock, Time};
use crate::base::counters::Tally;
use crate::cache::Lease;
use crate::refresh::DenialEvidence;
use crate::wire::Name;

/// A loss is reported for at least this long, even if there is nothing cached for it to protect.
const LOSS_REPORTED: Duration = Duration::from_secs(300);
/// How long a denial waits for the registry. It is less than the default client timeout.
const CHECK_TIMEOUT: Duration = Duration::from_millis(400);
/// A registry that is failing gets at most one extra read of a service in this time.
const BROKEN_CHECK_INTERVAL: Duration = Duration::from_secs(1);

/// The cached names that are about one service.
pub type ServiceNames = Arc<Mutex<BTreeSet<Name>>>;

pub struct Watch {
    pub zone: Arc<Zone>,
    pub service: Service,
    pub names: ServiceNames,
    /// Notified when the watch's state or one of the service's entries has changed.
    pub changed: Notify,
    state: Mutex<State>,
    shared: Arc<Shared>,
    read_requested: watch::Sender<bool>,
    /// When the last requested read that has ended began.
    read_began: watch::Sender<Option<Time>>,
}

/// What the watches of a zone have in common. It is kept across reloads.
#[derive(Default)]
pub struct Shared {
    pub counts: Tally<WatchCount>,
    /// When a service that had been lost last came back.
    refilled: Mutex<Option<Time>>,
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
    /// The failure is that the server has no leader.
    leaderless: bool,
    /// The listing is empty, and the watch was working when it became so.
    saw_removal: bool,
    /// The listing is empty without a removal, while answers with members are cached.
    blind: bool,
    /// Since when the members have been lost.
    lost: Option<Time>,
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
        shared: Arc<Shared>,
    ) -> Self {
        let (state, changed, read_requested, read_began) = Default::default();
        Self { zone, service, names, state, changed, shared, read_requested, read_began }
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
            _ if state.lost.is_some() => Some("its members vanished and the index did not advance"),
            _ if state.blind => Some("DNS has listed members that the watch does not see"),
            (_, Some(_), _) => Some("distrusted until a consistent read agrees"),
            (.., Some(_)) => Some("no heartbeat"),
            (.., None) => Some("starting"),
        };
        let failure = failure.map(str::to_owned);
        WatchState { service: self.service.to_string(), last_proof: state.last_proof, failure }
    }

    /// The listing, if the watch is working and so can be held against DNS.
    pub fn trusted_listing(&self) -> Option<Arc<dyn Listing>> {
        let state = self.state.lock();
        state.listing.clone().filter(|_| state.is_working(self.zone.clock.now()))
    }

    pub fn is_leaderless(&self) -> bool {
        self.state.lock().leaderless
    }

    /// What the registry says now of `name`, which DNS has just denied.
    ///
    /// The stream may be a moment behind DNS, so anything but a removal is read again first. Callers
    /// that arrive together share one read.
    pub async fn check_denial(&self, name: &Name) -> DenialEvidence {
        if self.evidence(name) == DenialEvidence::SawRemoval {
            return DenialEvidence::SawRemoval;
        }
        let (asked, mut began) = (self.zone.clock.now(), self.read_began.subscribe());
        let just_tried = began.borrow().is_some_and(|last| asked < last + BROKEN_CHECK_INTERVAL);
        if !(just_tried && self.state.lock().failure.is_some()) {
            began.mark_unchanged();
            self.read_requested.send_replace(true);
            let read =
                async { while began.changed().await.is_ok() && *began.borrow() < Some(asked) {} };
            if tokio::time::timeout(CHECK_TIMEOUT, read).await.is_err() {
                // The members may have been removed since the last listing, but a loss stands.
                let is_lost = self.evidence(name) == DenialEvidence::IndexWentBack;
                return if is_lost {
                    DenialEvidence::IndexWentBack
                } else {
                    DenialEvidence::Unknown
                };
            }
        }
        self.evidence(name)
    }

    /// Tells the watch whether any answer with members is cached for its service.
    pub fn note_cached_members(&self, any: bool, now: Time) {
        let mut state = self.state.lock();
        // A loss ends when the registry starts to refill, or when nothing is left to protect.
        let refilled = *self.shared.refilled.lock();
        let is_over =
            |since: &mut Time| refilled >= Some(*since) || !any && now >= *since + LOSS_REPORTED;
        state.lost.take_if(is_over);
        let is_empty = state.listing.as_ref().is_some_and(|listing| listing.is_empty());
        let blind = any && is_empty && !state.saw_removal;
        match (std::mem::replace(&mut state.blind, blind), blind) {
            (_, true) => state.end_lease(),
            (true, false) => state.renew_lease(),
            (false, false) => {}
        }
    }

    /// Ends the lease and has the entries refreshed, because the source `by` says something else.
    pub fn contradicted(&self, by: &str) {
        let mut state = self.state.lock();
        if state.distrust.replace(Distrust::Contradicted) != Some(Distrust::Contradicted) {
            self.shared.counts.count(WatchCount::Difference);
            warn!(zone = %self.zone.name, service = %self.service, "{by} differs from the watch");
        }
        state.end_lease();
        state.outdated = Some(self.zone.clock.now());
        self.changed.notify_one();
    }

    fn evidence(&self, name: &Name) -> DenialEvidence {
        let state = self.state.lock();
        let Some(listing) = &state.listing else { return DenialEvidence::Unknown };
        match listing.has(name) {
            _ if state.lost.is_some() => DenialEvidence::IndexWentBack,
            _ if !state.is_working(self.zone.clock.now()) => DenialEvidence::Unknown,
            Some(true) => DenialEvidence::ListsMembers,
            Some(false) if state.saw_removal || !listing.is_empty() => DenialEvidence::SawRemoval,
            _ => DenialEvidence::Unknown,
        }
    }

    fn take_listing(&self, state: &mut State, listing: Arc<dyn Listing>) {
        let (now, is_empty) = (self.zone.clock.now(), listing.is_empty());
        let had_members = state.listing.as_ref().is_some_and(|old| !old.is_empty());
        state.saw_removal = is_empty && (state.saw_removal || had_members && state.is_working(now));
        if state.lost.take().is_some() && !is_empty {
            *self.shared.refilled.lock() = Some(now);
        }
        (state.lease, state.blind) = (None, false);
        if state.listing.replace(listing).is_some() {
            self.note_change(state);
        }
    }

    fn note_change(&self, state: &mut State) {
        (state.outdated, state.changes) = (Some(self.zone.clock.now()), state.changes + 1);
        self.shared.counts.count(WatchCount::Change);
    }

    fn set_failure(&self, state: &mut State, failure: Option<String>) {
        let (zone, service) = (&self.zone.name, &self.service);
        match &failure {
            _ if failure == state.failure => return,
            Some(cause) => warn!(%zone, %service, cause, "watch is broken"),
            None => info!(%zone, %service, "watch is working again"),
        }
        (state.failure, state.leaderless) = (failure, false);
    }
}

impl Subscriber for Watch {
    fn report(&self, event: Event) {
        let mut state = self.state.lock();
        if let Event::Listed(_)
        | Event::Lost
        | Event::Unproven(_)
        | Event::Leaderless(_)
        | Event::Failed(_) = event
        {
            state.end_lease();
        }
        match event {
            Event::Listed(listing) => self.take_listing(&mut state, listing),
            Event::Lost => {
                (state.lost, state.saw_removal) = (Some(self.zone.clock.now()), false);
                warn!(zone = %self.zone.name, service = %self.service, "the registry has lost the service");
            }
            Event::Changed => self.note_change(&mut state),
            Event::Proof(at) => {
                self.set_failure(&mut state, None);
                state.last_proof = Some(at);
                state.renew_lease();
            }
            Event::Unproven(cause) | Event::Leaderless(cause) => {
                self.set_failure(&mut state, Some(cause.to_owned()));
                state.leaderless = matches!(event, Event::Leaderless(_));
                state.saw_removal &= state.leaderless;
            }
            Event::ReadEnded(began) => _ = self.read_began.send_replace(Some(began)),
            Event::Failed(cause) | Event::TimedOut(cause) => {
                self.shared.counts.count(WatchCount::Error);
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

    fn read_requested(&self) -> BoxFuture<'_, ()> {
        Box::pin(async {
            self.read_requested.subscribe().wait_for(|requested| *requested).await.ok();
            self.read_requested.send_replace(false);
        })
    }

    fn clock(&self) -> &Clock {
        &self.zone.clock
    }
}

impl State {
    fn is_working(&self, now: Time) -> bool {
        self.is_sound() && self.last_proof.is_some_and(|proof| now < proof + Lease::TERM)
    }

    fn is_sound(&self) -> bool {
        self.failure.is_none() && self.distrust.is_none() && self.lost.is_none() && !self.blind
    }

    fn renew_lease(&mut self) {
        if let Some(proof) = self.last_proof.filter(|_| self.is_sound()) {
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
