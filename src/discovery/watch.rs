//! One watched service: what the registry says of it, and how far that is believed.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use strum::{IntoStaticStr, VariantArray};
use tokio::sync::Notify;
use tracing::{info, warn};

use super::consul::{Instance, ReadError, Reading, Registry};
use super::poll::Poller;
use super::{Service, reconcile};
use crate::base::clock::Time;
use crate::base::counters::Tally;
use crate::cache::Lease;
use crate::resolve::Zone;
use crate::wire::Name;

/// A server that has not heard from its leader for longer is not believed.
const MAX_LAST_CONTACT: Duration = Duration::from_secs(5);

/// The names of a service that are held, each with its tag.
pub type Spellings = Arc<Mutex<BTreeMap<Name, Option<String>>>>;

pub struct Watch {
    pub zone: Arc<Zone>,
    pub service: Service,
    pub names: Spellings,
    /// The state or an entry has changed.
    pub stirred: Notify,
    state: Mutex<State>,
    counts: Arc<Tally<Event>>,
}

#[derive(Debug, Clone, Copy, PartialEq, VariantArray, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Event {
    Change,
    /// DNS or the leader contradicted the watch.
    Difference,
    Error,
}

/// How a watch stands, for an operator.
pub struct WatchState {
    pub service: String,
    pub last_proof: Option<Time>,
    /// Why it vouches for nothing, if it does not.
    pub fault: Option<String>,
}

/// What the entries of the service are measured against.
pub struct View {
    pub index: u64,
    /// Absent while the watch is broken.
    pub instances: Option<Arc<BTreeSet<Instance>>>,
    /// Present while the watch vouches for what agrees with it.
    pub lease: Option<Arc<Lease>>,
    /// Entries asked of upstream before this must be fetched again.
    pub outdated: Time,
}

struct State {
    /// 0 until the first reading.
    index: u64,
    instances: Arc<BTreeSet<Instance>>,
    /// Stands for `instances`, and is replaced with them.
    lease: Option<Arc<Lease>>,
    last_proof: Option<Time>,
    fault: Option<String>,
    trust: Trust,
    outdated: Time,
}

#[derive(Clone, Copy, PartialEq)]
enum Trust {
    Full,
    /// Until a consistent read agrees.
    InDoubt,
    /// The same, after a difference was found.
    Contradicted,
}

impl Watch {
    pub fn new(
        zone: Arc<Zone>,
        service: Service,
        names: Spellings,
        counts: Arc<Tally<Event>>,
    ) -> Self {
        let state = State {
            index: 0,
            instances: Arc::default(),
            lease: None,
            last_proof: None,
            fault: None,
            trust: Trust::Full,
            outdated: Time::LONG_AGO,
        };
        Self { zone, service, names, state: Mutex::new(state), stirred: Notify::new(), counts }
    }

    pub async fn run(self: Arc<Self>, registry: Arc<dyn Registry>) {
        tokio::join!(Poller::new(&self, registry.session()).run(), reconcile::run(&self));
    }

    pub fn view(&self, now: Time) -> View {
        let state = self.state.lock();
        View {
            index: state.index,
            instances: (state.index != 0 && state.fault.is_none()).then(|| state.instances.clone()),
            lease: state.lease.clone().filter(|lease| lease.is_live(now)),
            outdated: state.outdated,
        }
    }

    pub fn state(&self, now: Time) -> WatchState {
        let live = self.view(now).lease.is_some();
        let state = self.state.lock();
        let fault = match (&state.fault, state.trust, state.last_proof) {
            _ if live => None,
            (Some(fault), ..) => Some(fault.as_str()),
            (_, Trust::InDoubt | Trust::Contradicted, _) => {
                Some("distrusted until a consistent read agrees")
            }
            (.., Some(_)) => Some("no heartbeat"),
            (.., None) => Some("starting"),
        };
        WatchState {
            service: self.service.to_string(),
            last_proof: state.last_proof,
            fault: fault.map(str::to_owned),
        }
    }

    /// Takes in a reading that was true no later than `at`.
    pub fn observe(&self, reading: Reading, at: Time) {
        let fault = match reading {
            Reading { known_leader: false, .. } => Some("the registry has no leader"),
            Reading { last_contact, .. } if last_contact > MAX_LAST_CONTACT => {
                Some("the server has lost its leader")
            }
            Reading { filtered: true, .. } => Some("the token may not see every member"),
            _ => None,
        };
        let mut state = self.state.lock();
        let changed = reading.instances != *state.instances;
        // The index also moves for members that the token hides.
        if state.index != 0 && (changed || reading.index != state.index) {
            state.outdated = self.zone.clock.now();
            self.counts.count(Event::Change);
        }
        state.index = reading.index;
        if changed {
            state.end_lease();
            (state.instances, state.lease) = (Arc::new(reading.instances), None);
        }
        self.set_fault(&mut state, fault.map(str::to_owned));
        if fault.is_some() {
            state.end_lease();
        } else {
            state.last_proof = Some(at - reading.last_contact);
            state.renew_lease();
        }
        self.stirred.notify_one();
    }

    pub fn failed(&self, error: &ReadError) {
        self.counts.count(Event::Error);
        let mut state = self.state.lock();
        // Silence is left to the lease's own term.
        if !matches!(error, ReadError::Timeout) {
            state.end_lease();
        }
        self.set_fault(&mut state, Some(error.to_string()));
    }

    pub fn doubt(&self) {
        let mut state = self.state.lock();
        state.end_lease();
        if state.trust == Trust::Full {
            state.trust = Trust::InDoubt;
        }
    }

    pub fn wants_audit(&self) -> bool {
        let state = self.state.lock();
        state.trust != Trust::Full && state.fault.is_none()
    }

    pub fn shows(&self, reading: &Reading) -> bool {
        *self.state.lock().instances == reading.instances
    }

    pub fn audited(&self, agrees: bool) {
        if !agrees {
            return self.contradicted("a consistent read");
        }
        let mut state = self.state.lock();
        state.trust = Trust::Full;
        state.renew_lease();
        self.stirred.notify_one();
    }

    pub fn contradicted(&self, by: &str) {
        let mut state = self.state.lock();
        if std::mem::replace(&mut state.trust, Trust::Contradicted) != Trust::Contradicted {
            self.counts.count(Event::Difference);
            warn!(zone = %self.zone.name, service = %self.service, "{by} differs from the watch");
        }
        state.end_lease();
        state.outdated = self.zone.clock.now();
        self.stirred.notify_one();
    }

    fn set_fault(&self, state: &mut State, fault: Option<String>) {
        match &fault {
            _ if fault == state.fault => return,
            Some(cause) => {
                warn!(zone = %self.zone.name, service = %self.service, cause, "watch is broken")
            }
            None => {
                info!(zone = %self.zone.name, service = %self.service, "watch is working again")
            }
        }
        state.fault = fault;
    }
}

impl State {
    fn renew_lease(&mut self) {
        if let (Trust::Full, None, Some(proof)) = (self.trust, &self.fault, self.last_proof) {
            self.lease.get_or_insert_with(|| Arc::new(Lease::new(proof))).renew(proof);
        }
    }

    fn end_lease(&self) {
        if let Some(lease) = &self.lease {
            lease.end();
        }
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        self.state.get_mut().end_lease();
    }
}
