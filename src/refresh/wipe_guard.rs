//! Telling a removed service from a registry that denies everything.
//!
//! A registry that was wiped, or whose token may read nothing, says NXDOMAIN just as it does for a
//! real removal. So a denial that would replace data is checked first (`wipe_check`), and the zone's
//! watch is asked about it. A denial that is doubted counts as a failure, and the last good answer
//! stays as a fallback within its ordinary window.
//!
//! Each domain of a zone, such as a Consul datacenter, can fail alone and is guarded alone.

use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::sync::SetOnce;
use tracing::{info, warn};

use super::context::ZoneContext;
use super::evidence::{DenialEvidence, WatchEvidence};
use super::wipe_check::{Check, Findings, address_question, exists};
use super::witnesses::{Eligible, choose_witnesses, service_of};
use crate::base::clock::{Clock, Time};
use crate::cache::state_file::SavedGuard;
use crate::cache::{Selector, Store};
use crate::upstream::{Doubt, ServiceName};
use crate::wire::Name;

/// How long services that are still missing stay guarded after the evidence ends. A registry
/// refills slowly, as its agents register again one by one.
const REFILL_TIME: Duration = Duration::from_secs(300);
/// Between two queries for the sentinel while a domain is in use, and after one that had no reply.
const SENTINEL_INTERVAL: Duration = Duration::from_secs(60);
const SENTINEL_RETRY: Duration = Duration::from_secs(2);
/// Checks are limited to one in this time, after a burst. A denial past that shares the latest one.
const CHECK_INTERVAL: Duration = Duration::from_millis(200);
const CHECK_BURST: u32 = 4;
/// How long a check is shared while the evidence of a wipe lasts.
const EVIDENCE_LIFETIME: Duration = Duration::from_secs(1);
/// Past this many, a zone's further domains are guarded as part of the zone's own.
const MAX_DOMAINS: usize = 64;

pub struct WipeGuard {
    zone: Name,
    /// The domain of the names that say none, which is the zone's own unless that is part of one.
    default_domain: Name,
    domains: Mutex<HashMap<Name, Domain>>,
    store: Arc<Store>,
    clock: Clock,
}

/// An NXDOMAIN that would replace data.
pub struct Denial<'a> {
    pub name: &'a Name,
    /// The index of the upstream that gave it, and when that was asked.
    pub upstream: usize,
    pub sent: Time,
    /// When the data was last known to be right.
    pub confirmed: Time,
    /// Whether the data is of the type that was asked for.
    pub is_same_type: bool,
}

/// A domain whose denials are doubted, for an operator.
pub struct Guarded {
    pub domain: Name,
    pub doubt: Doubt,
    pub last_evidence: Time,
}

struct Domain {
    /// The sentinel that has resolved, if one has.
    sentinel: Option<Name>,
    sentinel_due: Time,
    wipe: Option<Wipe>,
    latest_check: Option<Arc<SharedCheck>>,
    /// The latest check of each upstream that denied a name which another one knew.
    replica_checks: HashMap<usize, Arc<SharedCheck>>,
    /// The rate limit's clock: a check may start while this is less than a burst ahead of now.
    budget: Time,
}

struct Wipe {
    /// The latest evidence, or [`Doubt::Refilling`] once a check has found none.
    doubt: Doubt,
    /// Data from before this time is still missing if it is denied. Later data has come back once,
    /// so its denial needs evidence of its own.
    since: Time,
    last_evidence: Time,
}

struct SharedCheck {
    started: Time,
    upstream: Option<usize>,
    findings: SetOnce<Findings>,
}

impl WipeGuard {
    pub fn new(zone: Name, store: Arc<Store>, clock: Clock) -> Self {
        let default_domain =
            ServiceName::of(&zone.view()).map_or_else(|| zone.clone(), |it| it.domain.owned());
        Self { zone, default_domain, domains: Mutex::default(), store, clock }
    }

    /// Why `denial` is not to be believed, if it is not. This takes one round trip.
    pub async fn doubt(
        self: &Arc<Self>,
        denial: Denial<'_>,
        zone: &Arc<ZoneContext>,
        watch: Option<&dyn WatchEvidence>,
    ) -> Option<Doubt> {
        let now = self.clock.now();
        let (name, check) = self.with_domain(denial.name, |name, domain| {
            // A check that was sent after the denied query sees at least what that query saw.
            let is_later = |it: &SharedCheck| {
                it.started >= denial.sent && it.upstream == Some(denial.upstream)
            };
            let check = match domain.latest_check.clone() {
                Some(check) if is_later(&check) || !domain.may_check(now) => check,
                _ => self.start_check(name, domain, Some(&denial), zone, now),
            };
            (name.clone(), check)
        });
        let watched = async { Some(watch?.check_denial(denial.name).await) };
        let (findings, watched) = tokio::join!(check.findings.wait(), watched);
        let evidence = match watched {
            _ if findings.sentinel_denied => Some(Doubt::SentinelDenied),
            // A healthy Consul denies A for `_web._tcp.consul`, so this says nothing of the domain.
            Some(DenialEvidence::ListsMembers) if !denial.is_same_type => {
                return Some(Doubt::WatchListsMembers);
            }
            Some(DenialEvidence::ListsMembers) => Some(Doubt::WatchListsMembers),
            Some(DenialEvidence::IndexWentBack) => Some(Doubt::IndexWentBack),
            Some(DenialEvidence::SawRemoval) => return None,
            _ => findings.others_vanished(Some(denial.name)).then_some(Doubt::OthersVanished),
        };
        let now = self.clock.now();
        self.edit(&name, |domain| {
            // A domain with no check was made anew, after a flush had accepted this denial.
            domain.latest_check.as_ref()?;
            domain.record(evidence.map(|it| (it, denial.confirmed)), &self.zone, &name, now);
            let wipe = domain.wipe.as_ref();
            evidence.or(wipe.filter(|wipe| denial.confirmed < wipe.since).map(|_| Doubt::Refilling))
        })?
    }

    /// Whether `upstream`, which denies `name` while another knows it, denies everything. The domain
    /// is not guarded for that, since the other upstream still answers.
    pub async fn denies_everything(
        &self,
        upstream: usize,
        name: &Name,
        zone: &Arc<ZoneContext>,
    ) -> bool {
        let now = self.clock.now();
        let check = self.with_domain(name, |domain_name, domain| {
            domain.replica_checks.retain(|_, check| now < check.started + EVIDENCE_LIFETIME);
            let sentinel = domain.sentinel.clone();
            let start = || self.run_check(domain_name, sentinel, Some((name, upstream)), zone, now);
            domain.replica_checks.entry(upstream).or_insert_with(start).clone()
        });
        let findings = check.findings.wait().await;
        findings.sentinel_denied || findings.others_vanished(Some(name))
    }

    /// Takes note that upstream has given data for `name`, or with `None` that the zone has started.
    /// This is when the sentinel is asked for, and when the end of a wipe is looked for.
    pub fn observe(self: &Arc<Self>, name: Option<&Name>, zone: &Arc<ZoneContext>, now: Time) {
        let is_start = name.is_none();
        self.with_domain(name.unwrap_or(&self.zone), |name, domain| {
            if now >= domain.sentinel_due {
                // The registry may be starting too, so its first data calls for another try.
                if !is_start {
                    domain.sentinel_due = now + SENTINEL_INTERVAL;
                }
                tokio::spawn(self.clone().find_sentinel(name.clone(), zone.clone()));
            }
            if domain.has_evidence() && domain.may_check(now) {
                let (check, guard, name) =
                    (self.start_check(name, domain, None, zone, now), self.clone(), name.clone());
                tokio::spawn(async move {
                    let findings = check.findings.wait().await;
                    if !findings.sentinel_denied && !findings.others_vanished(None) {
                        guard.edit(&name, |domain| {
                            domain.record(None, &guard.zone, &name, guard.clock.now())
                        });
                    }
                });
            }
        });
    }

    /// A flush of more than one name is the operator's word that the removals are real.
    pub fn forget(&self, selector: &Selector) {
        self.domains.lock().retain(|domain, _| match selector {
            Selector::Name(..) => true,
            Selector::Below(name) => !domain.is_within(name.view()) && *name != self.zone,
            Selector::All | Selector::Stale => false,
        });
    }

    pub fn guarded(&self, now: Time) -> Vec<Guarded> {
        let domains = self.domains.lock();
        let guarded = domains.iter().filter_map(|(name, domain)| {
            let Wipe { doubt, last_evidence, .. } = *domain.wipe.as_ref()?;
            (now < last_evidence + REFILL_TIME).then(|| Guarded {
                domain: name.clone(),
                doubt,
                last_evidence,
            })
        });
        guarded.collect()
    }

    /// Whether the domain of `name` is among those that are [`Self::guarded`].
    pub fn is_guarding(&self, name: &Name, now: Time) -> bool {
        let (domains, view) = (self.domains.lock(), name.view());
        let is_guarded = |domain: &Domain| {
            domain.wipe.as_ref().is_some_and(|wipe| now < wipe.last_evidence + REFILL_TIME)
        };
        // This runs for each of a search list's misses, so the name is parsed only during a wipe.
        domains.values().any(is_guarded) && {
            let domain = ServiceName::of(&view).map(|name| name.domain.owned());
            domains.get(domain.as_ref().unwrap_or(&self.default_domain)).is_some_and(is_guarded)
        }
    }

    pub fn save(&self) -> Vec<SavedGuard> {
        let domains = self.domains.lock();
        let saved = domains.iter().map(|(name, Domain { sentinel, wipe, .. })| SavedGuard {
            domain: name.clone(),
            sentinel: sentinel.clone(),
            reason: wipe.as_ref().map_or(0, |wipe| wipe.doubt as u8),
            since: wipe.as_ref().map_or(Time::LONG_AGO, |wipe| wipe.since),
            last_evidence: wipe.as_ref().map_or(Time::LONG_AGO, |wipe| wipe.last_evidence),
        });
        saved.collect()
    }

    pub fn restore(&self, saved: Vec<SavedGuard>) {
        let mut domains = self.domains.lock();
        for SavedGuard { domain, sentinel, reason, since, last_evidence } in saved {
            let domain = domains.entry(domain).or_default();
            domain.sentinel = domain.sentinel.take().or(sentinel);
            domain.wipe =
                Doubt::from_repr(reason).map(|doubt| Wipe { doubt, since, last_evidence });
        }
    }

    fn start_check(
        &self,
        name: &Name,
        domain: &mut Domain,
        denial: Option<&Denial<'_>>,
        zone: &Arc<ZoneContext>,
        now: Time,
    ) -> Arc<SharedCheck> {
        let denial = denial.map(|it| (it.name, it.upstream));
        let check = self.run_check(name, domain.sentinel.clone(), denial, zone, now);
        domain.latest_check = Some(check.clone());
        domain.budget = domain.budget.max(now) + CHECK_INTERVAL;
        check
    }

    /// `denial` is the name that was denied, and the index of the upstream that denied it.
    fn run_check(
        &self,
        domain: &Name,
        sentinel: Option<Name>,
        denial: Option<(&Name, usize)>,
        zone: &Arc<ZoneContext>,
        now: Time,
    ) -> Arc<SharedCheck> {
        let ((denied, upstream), default_domain) = (denial.unzip(), &self.default_domain);
        let mut except = self.sentinels(domain, zone);
        let sentinel = sentinel.filter(|sentinel| except.contains(sentinel));
        except.extend([domain, default_domain].into_iter().flat_map(ServiceName::sentinels));
        except.extend(denied.map(service_of));
        let eligible = Eligible { domain, default_domain, except };
        let witnesses = choose_witnesses(&self.store, zone, &eligible, now);
        let check = Check { sentinel, witnesses, denied: denied.cloned(), upstream };
        let shared = Arc::new(SharedCheck { started: now, upstream, findings: SetOnce::new() });
        let (result, zone) = (shared.clone(), zone.clone());
        tokio::spawn(async move { result.findings.set(check.run(&zone).await).ok() });
        shared
    }

    async fn find_sentinel(self: Arc<Self>, name: Name, zone: Arc<ZoneContext>) {
        let known = self.edit(&name, |domain| domain.sentinel.clone()).flatten();
        let mut sentinels = self.sentinels(&name, &zone);
        sentinels.sort_by_key(|sentinel| Some(sentinel) != known.as_ref());
        for sentinel in sentinels {
            match exists(&zone, &address_question(&sentinel), None).await {
                Some(true) => {
                    let due = self.clock.now() + SENTINEL_INTERVAL;
                    self.edit(&name, |domain| {
                        (domain.sentinel, domain.sentinel_due) = (Some(sentinel), due)
                    });
                    return;
                }
                Some(false) => {}
                None => {
                    _ = self.edit(&name, |domain| {
                        domain.sentinel_due = self.clock.now() + SENTINEL_RETRY
                    })
                }
            }
        }
    }

    /// The names that may be the sentinel of `domain`.
    fn sentinels(&self, domain: &Name, zone: &ZoneContext) -> Vec<Name> {
        let mut sentinels = match &zone.config.sentinel {
            Some(configured) => vec![Name::from(configured)],
            None => ServiceName::sentinels(domain),
        };
        sentinels.retain(|sentinel| zone.routing.route(sentinel.view()) == Some(zone.index));
        sentinels
    }

    /// Calls `run` with the domain of `name`, which is added if it is new. Only a name that has had
    /// data is passed here, so a search list's misses add none.
    fn with_domain<T>(&self, name: &Name, run: impl FnOnce(&Name, &mut Domain) -> T) -> T {
        let (mut domains, view) = (self.domains.lock(), name.view());
        let domain = ServiceName::of(&view).map(|name| name.domain.owned());
        let domain = domain.filter(|it| domains.len() < MAX_DOMAINS || domains.contains_key(it));
        let domain = domain.unwrap_or_else(|| self.default_domain.clone());
        run(&domain, domains.entry(domain.clone()).or_default())
    }

    /// Does nothing if a flush has removed the domain meanwhile.
    fn edit<T>(&self, domain: &Name, edit: impl FnOnce(&mut Domain) -> T) -> Option<T> {
        self.domains.lock().get_mut(domain).map(edit)
    }
}

impl Default for Domain {
    fn default() -> Self {
        let (sentinel_due, budget) = (Time::LONG_AGO, Time::LONG_AGO);
        Self {
            sentinel: None,
            sentinel_due,
            wipe: None,
            latest_check: None,
            replica_checks: HashMap::default(),
            budget,
        }
    }
}

impl Domain {
    fn has_evidence(&self) -> bool {
        self.wipe.as_ref().is_some_and(|wipe| wipe.doubt != Doubt::Refilling)
    }

    fn may_check(&self, now: Time) -> bool {
        let is_current = |check: &Arc<SharedCheck>| now < check.started + EVIDENCE_LIFETIME;
        self.budget < now + CHECK_INTERVAL * CHECK_BURST
            && !(self.has_evidence() && self.latest_check.as_ref().is_some_and(is_current))
    }

    /// Takes in the result of a check: any evidence, with the time at which the denied data was confirmed.
    fn record(&mut self, evidence: Option<(Doubt, Time)>, zone: &Name, domain: &Name, now: Time) {
        let had_evidence = self.has_evidence();
        self.wipe.take_if(|wipe| !had_evidence && now >= wipe.last_evidence + REFILL_TIME);
        match (evidence, &mut self.wipe) {
            (Some((doubt, confirmed)), wipe) => {
                if wipe.is_none() {
                    warn!(%zone, %domain, "denials are doubted, since {doubt}; `holdfast flush --zone {zone}` accepts them");
                }
                let earlier = wipe.as_ref().map_or(Time::LONG_AGO, |wipe| wipe.since);
                // A watch that lists one service's members says nothing about the other services.
                // The loss of data that had come back is a new wipe, even if no check has yet seen
                // the last one end.
                let is_new =
                    doubt != Doubt::WatchListsMembers && (!had_evidence || confirmed >= earlier);
                *wipe = Some(Wipe {
                    doubt,
                    since: if is_new { now } else { earlier },
                    last_evidence: now,
                });
            }
            (None, Some(wipe)) if had_evidence && wipe.since != Time::LONG_AGO => {
                info!(%zone, %domain, "the registry has services again; missing ones stay guarded for 5 minutes");
                (wipe.doubt, wipe.last_evidence) = (Doubt::Refilling, now);
            }
            (None, Some(wipe)) => wipe.doubt = Doubt::Refilling,
            (None, None) => {}
        }
    }
}
