//! Which of a zone's services are watched: those in use, and the busiest if there are too many.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio_util::task::AbortOnDropHandle;

use super::denied::Undecided;
use super::reconcile;
use super::registry::{Registry, Service};
use super::state::{ServiceNames, Shared, Watch, WatchState};
use crate::answer::Zone;
use crate::base::clock::Time;
use crate::discovery::names::{IN_USE, Names, is_in_use, last_asked};
use crate::refresh::Shed;
use crate::wire::Name;

/// The most services that compete for the watches.
const MAX_CANDIDATES: usize = 2048;
const MAX_NAMES_PER_SERVICE: usize = 64;
const REVIEW_INTERVAL: Duration = Duration::from_secs(1);
/// The most watches that one review moves from one service to another.
const MAX_SWAPS: usize = 8;

/// The watches of one zone.
pub struct Watches {
    zone: Arc<Zone>,
    registry: Arc<dyn Registry>,
    limit: usize,
    candidates: Mutex<BTreeMap<Service, Candidate>>,
    pub shared: Arc<Shared>,
}

/// A service of which something is cached.
#[derive(Default)]
struct Candidate {
    names: ServiceNames,
    /// Roughly its queries a second, over the last half minute.
    rate: f64,
    in_use: bool,
    watch: Option<(Arc<Watch>, AbortOnDropHandle<()>)>,
}

impl Watches {
    pub fn new(
        zone: Arc<Zone>,
        registry: Arc<dyn Registry>,
        limit: usize,
        shared: Arc<Shared>,
    ) -> Arc<Self> {
        Arc::new(Self { zone, registry, limit, candidates: Mutex::default(), shared })
    }

    pub fn states(&self, now: Time) -> Vec<WatchState> {
        let candidates = self.candidates.lock();
        let watches = candidates.values().filter_map(|candidate| candidate.watch.as_ref());
        watches.map(|(watch, _)| watch.state(now)).collect()
    }

    /// The watch that covers `name`, if there is one.
    pub fn of(&self, name: &Name) -> Option<Arc<Watch>> {
        let service = self.registry.service_of(name)?;
        Some(self.candidates.lock().get(&service)?.watch.as_ref()?.0.clone())
    }

    pub async fn run(self: Arc<Self>) {
        let mut names = Names::of(&self.zone);
        let mut reviews = tokio::time::interval(REVIEW_INTERVAL);
        reviews.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        let (mut watching, mut undecided) = (0, Undecided::default());
        loop {
            tokio::select! {
                biased;
                _ = reviews.tick() => watching = self.review(),
                name = names.next() => {
                    for name in undecided.waiting_for(&name).into_iter().chain([name]) {
                        self.consider(name, &mut watching, &mut undecided);
                    }
                }
            }
        }
    }

    /// Notes that something of `name` is cached, and watches its service at once if there is room.
    fn consider(&self, name: Name, watching: &mut usize, undecided: &mut Undecided) {
        let Some(service) = self.registry.service_of(&name) else { return };
        let mut candidates = self.candidates.lock();
        let is_candidate = candidates.contains_key(&service);
        if !is_candidate && !undecided.admits(&self.zone, &name, self.registry.if_denied(&name)) {
            return;
        }
        if !is_candidate && candidates.len() >= MAX_CANDIDATES {
            return self.zone.stats.shed.count(Shed::Watch);
        }
        let in_use = is_in_use(&self.zone, &name, self.zone.clock.now());
        let candidate = candidates.entry(service.clone()).or_default();
        let is_new = {
            let mut names = candidate.names.lock();
            if names.len() >= MAX_NAMES_PER_SERVICE && !names.contains(&name) {
                return self.zone.stats.shed.count(Shed::Watch);
            }
            names.insert(name)
        };
        match &candidate.watch {
            Some((watch, _)) => watch.changed.notify_one(),
            None if in_use && *watching < self.limit => {
                self.start(service, candidate);
                *watching += 1;
            }
            None if in_use && is_new => self.zone.stats.shed.count(Shed::Watch),
            None => {}
        }
    }

    /// Ends idle watches and hands them to the busiest services. Returns how many there are now.
    fn review(&self) -> usize {
        let now = self.zone.clock.now();
        let mut candidates = self.candidates.lock();
        candidates.retain(|_, candidate| candidate.update(&self.zone, now));

        let mut ranked: Vec<_> = candidates.iter_mut().collect();
        // A watched service shared double, so that two of like rate do not keep swapping.
        let claim = |candidate: &Candidate| {
            candidate.rate * if candidate.watch.is_some() { 2.0 } else { 1.0 }
        };
        ranked
            .sort_by(|(_, a), (_, b)| b.in_use.cmp(&a.in_use).then(claim(b).total_cmp(&claim(a))));
        let mut watching = ranked.iter().filter(|(_, candidate)| candidate.watch.is_some()).count();
        let cut = self.limit.min(ranked.len());
        let (deserving, others) = ranked.split_at_mut(cut);
        let losers = others.iter_mut().rev().filter(|(_, candidate)| candidate.watch.is_some());
        let mut losers = losers.take(MAX_SWAPS);
        for (service, candidate) in
            deserving.iter_mut().filter(|(_, each)| each.in_use && each.watch.is_none())
        {
            if watching < self.limit {
                watching += 1;
            } else if let Some((_, loser)) = losers.next() {
                loser.watch = None;
            } else {
                break;
            }
            self.start((*service).clone(), candidate);
        }

        // Leave room for newcomers, at the cost of the least asked.
        let least_asked = ranked.iter().skip(MAX_CANDIDATES * 3 / 4);
        let surplus = least_asked.filter(|(_, candidate)| candidate.watch.is_none());
        let surplus: Vec<_> = surplus.map(|(service, _)| (*service).clone()).collect();
        for service in surplus {
            candidates.remove(&service);
        }
        watching
    }

    fn start(&self, service: Service, candidate: &mut Candidate) {
        let (names, shared) = (candidate.names.clone(), self.shared.clone());
        let watch = Arc::new(Watch::new(self.zone.clone(), service, names, shared));
        let (registry, own) = (self.registry.clone(), watch.clone());
        let task = tokio::spawn(async move {
            tokio::join!(registry.follow(&own.service, &*own), reconcile::run(&own));
        });
        candidate.watch = Some((watch, AbortOnDropHandle::new(task)));
    }
}

impl Candidate {
    /// Returns whether anything of the service is still cached.
    fn update(&mut self, zone: &Zone, now: Time) -> bool {
        let mut asked = None;
        self.names.lock().retain(|name| {
            let last = last_asked(zone, name);
            asked = asked.max(last);
            last.is_some()
        });
        let Some(asked) = asked else { return false };
        // The more often a name is asked, the more recently it was asked at any given moment.
        let gap = now.since(asked);
        let sample = if gap <= REVIEW_INTERVAL { 1.0 / gap.as_secs_f64().max(0.1) } else { 0.0 };
        self.rate += (sample - self.rate) / 30.0;
        self.in_use = gap < IN_USE;
        if !self.in_use {
            self.watch = None;
        }
        true
    }
}
