//! Which of a zone's answers go to the shared cache, and how the fleet's come into this one.
//!
//! `fleet` moves the answers and knows no DNS policy. Two invariants are kept here. Only what this
//! process heard from upstream and believed is shared, so a copy never goes round in a circle. And a
//! copy is only ever a fallback, dated when some host confirmed it, so it renews no window.

use std::convert::Infallible;
use std::sync::{Arc, Weak};
use std::time::Duration;

use arc_swap::ArcSwap;

use super::context::ZoneContext;
use super::interpret::Interpreter;
use super::wipe_guard::WipeGuard;
use crate::base::clock::{Clock, Time};
use crate::cache::{Copied, Entry, Freshness, Kind, Marks, Selector, Store};
use crate::config::Policy;
use crate::fleet::{Fleet, Item, LocalZone, PATIENCE, Read, Scope, SharedAnswer, SharedZone};
use crate::upstream::ServiceName;
use crate::wire::{Name, Question};

/// A flush has to outlast the answers of every host, and another host may have a longer window.
const SHORTEST_FLUSH: Duration = Duration::from_hours(7 * 24);
/// With a client timeout of 0 every refresh overruns, so one counts as late only after this.
const LATE_WITHOUT_TIMEOUT: Duration = Duration::from_millis(250);

/// A zone has one while it uses the shared cache.
pub struct Sharing {
    pub zone: Arc<SharedZone>,
    pub(super) context: ArcSwap<ZoneContext>,
    store: Arc<Store>,
    guard: Arc<WipeGuard>,
    clock: Clock,
    /// Older entries came from the state file. Their age rests on the wall clock, so they stay here.
    process_started: Time,
}

impl Sharing {
    pub(super) fn new(
        fleet: &Fleet,
        context: Arc<ZoneContext>,
        store: Arc<Store>,
        guard: Arc<WipeGuard>,
    ) -> Arc<Self> {
        Arc::new_cyclic(|this: &Weak<Self>| Self {
            zone: fleet.zone(Name::from(&context.config.name), this.clone()),
            context: ArcSwap::new(context),
            store,
            guard,
            clock: fleet.clock().clone(),
            process_started: fleet.started(),
        })
    }

    /// Whether answers to `question` are read from the shared cache. A prepared query's answer
    /// depends on who asks, so another host's is of no use.
    pub fn covers(&self, question: &Question) -> bool {
        !ServiceName::is_prepared_query(question.name.view()) && !self.window().is_zero()
    }

    /// How long after a refresh began the shared cache is read, so that the copy is here by the
    /// client timeout. An `auto` timeout is close to upstream's usual time, and leaves less room.
    pub fn late_after(&self) -> Duration {
        match self.context.load().client_timeout() {
            Duration::ZERO => LATE_WITHOUT_TIMEOUT,
            timeout => timeout.saturating_sub(PATIENCE).max(timeout * 2 / 3),
        }
    }

    pub fn read(&self, question: &Question, has_fallback: bool, now: Time) -> Option<Arc<Read>> {
        self.zone.read(&question.name, has_fallback, now)
    }

    /// Fetches the fleet's data for a name that upstream denies while the wipe guard is in force, so
    /// that the denial is checked like one of a name that this host knew.
    pub(super) async fn read_if_guarded(&self, question: &Question) {
        let now = self.clock.now();
        if self.guard.is_guarding(&question.name, now)
            && self.covers(question)
            && let Some(read) = self.read(question, false, now)
        {
            tokio::time::timeout(read.awaited_until.since(now), read.ended.wait()).await.ok();
        }
    }

    /// Takes note of upstream's `new` entry just before it is stored. Returns whether it is a change
    /// that must be written, which the caller reports to [`SharedZone::changed`] once it is stored.
    pub(super) fn compare(&self, name: &Name, new: &Entry, policy: &Policy, now: Time) -> bool {
        if !self.may_share(new) || ServiceName::is_prepared_query(name.view()) {
            return false;
        }
        let (mut repeats, mut exists, mut replaces_data_until) = (false, false, None);
        // An entry that was kept over a denial has expired by the time that the denial is believed.
        let usable = |old: &Entry| {
            let is_live = old.freshness(policy, now) != Freshness::Expired;
            !old.dnssec.checking_disabled() && (is_live || old.denied().is_some())
        };
        for old in self.store.entries_of(name.view()).filter(|old| usable(old)) {
            if old.qtype != new.qtype {
                exists |= !old.kind.is_negative();
            } else if new.kind.is_negative() && !old.kind.is_negative() {
                replaces_data_until = replaces_data_until.max(Some(old.window_end(policy)));
            } else {
                repeats |= self.may_share(&old) && is_same(&old, new);
            }
        }
        let Some(until) = replaces_data_until else {
            return !repeats && (exists || !new.kind.is_negative());
        };
        // A denial is of the name, and so of the types that only other hosts have asked for.
        let scope = if new.kind == Kind::NxDomain { Scope::Name } else { Scope::Type };
        let removal = Item::answer(name, new, scope, until.max(new.window_end(policy)));
        removal.map(|removal| self.zone.add_removal(name, removal)).is_some()
    }

    pub(super) fn flush(&self, selector: &Selector, policy: &Policy) {
        let longest =
            Duration::from_secs(policy.max_ttl.into()).saturating_add(policy.serve_stale_ttl);
        self.zone.flush(selector, longest.max(SHORTEST_FLUSH), self.clock.now());
    }

    /// Whether `entry` is an answer that this process got from upstream, and has no doubts about.
    fn may_share(&self, entry: &Entry) -> bool {
        let unmarked = Marks { tolerates: entry.marks.tolerates, ..Marks::default() };
        entry.marks == unmarked
            && !entry.dnssec.checking_disabled()
            && entry.confirmed() >= self.process_started
    }

    /// The entries of `name` to share. Negative ones go only beside data, as the empty AAAA answer of
    /// an IPv4 service does. Alone they are a search list's misses, or come from a wiped registry.
    fn shared<'e>(&self, name: &Name, entries: &'e [Entry], policy: &Policy) -> Vec<&'e Entry> {
        let now = self.clock.now();
        let is_live = |entry: &Entry| entry.freshness(policy, now) != Freshness::Expired;
        let shared: Vec<_> =
            entries.iter().filter(|it| self.may_share(it) && is_live(it)).collect();
        let exists = shared.iter().any(|entry| !entry.kind.is_negative());
        if exists && !ServiceName::is_prepared_query(name.view()) { shared } else { Vec::new() }
    }
}

impl LocalZone for Sharing {
    fn window(&self) -> Duration {
        self.context.load().config.policy.serve_stale_ttl
    }

    fn confirmed_since(&self, since: Time) -> Vec<Name> {
        let (policy, mut names) = (&self.context.load_full().config.policy, Vec::new());
        let Ok(()) = self.store.for_each::<Infallible>(|name, entries| {
            if self.shared(name, entries, policy).iter().any(|entry| entry.confirmed() >= since) {
                names.push(name.clone());
            }
            Ok(())
        });
        names
    }

    fn items(&self, name: &Name) -> Vec<Item> {
        let policy = &self.context.load_full().config.policy;
        let entries: Vec<_> = self.store.entries_of(name.view()).map(|it| (*it).clone()).collect();
        let item = |entry: &Entry| Item::answer(name, entry, Scope::Type, entry.window_end(policy));
        self.shared(name, &entries, policy).into_iter().filter_map(item).collect()
    }

    fn take(&self, answer: &SharedAnswer) -> Option<bool> {
        let (SharedAnswer { question, response, confirmed, scope }, zone) =
            (answer, self.context.load());
        let (source, requested, received) = (Entry::FLEET.into(), *confirmed, *confirmed);
        let fetched =
            Interpreter { response, question, zone: &zone, source, requested, received }.read();
        // A value speaks for its own name only. The other links of its chain have their own keys.
        let (name, entry) = fetched.ok()?.links.into_iter().next()?;
        let marks = Marks { fallback_only: true, ..Marks::default() };
        let now = self.clock.now();
        let copy = Copied {
            entry: Entry { marks, authentic: false, ..(*entry).clone() },
            is_removal: *scope != Scope::Type,
            during_wipe: self.guard.is_guarding(&name, now),
        };
        Some(self.store.put_copy(&name, &copy, &zone.config.policy, now))
    }
}

/// This runs for every refresh, so it allocates nothing.
fn is_same(old: &Entry, new: &Entry) -> bool {
    let digest = crate::fleet::value::digest;
    old.kind == new.kind && (old.records == new.records || digest(old) == digest(new))
}
