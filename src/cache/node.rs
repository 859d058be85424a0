//! The entries of one name: which of them answers a question, and which a new one replaces.

use std::ops::Deref;
use std::sync::Arc;

use super::entry::{Entry, Kind};
use super::freshness::Freshness;
use crate::base::clock::Time;
use crate::config::Policy;
use crate::wire::{Dnssec, Type};

/// Replaced as a whole, so a reader never sees a CNAME beside the data it replaced.
pub type Node = Arc<[Entry]>;

/// Past this many types and DNSSEC variants of one name, the least recently asked goes.
const MAX_ENTRIES: usize = 32;

/// A reference to an entry, which outlives its replacement.
#[derive(Debug, Clone)]
pub struct EntryRef {
    node: Node,
    index: usize,
}

impl EntryRef {
    /// The entry of `node` that answers for `qtype`.
    pub(super) fn select(node: Node, qtype: Type, dnssec: Dnssec, policy: &Policy) -> Option<Self> {
        let fit = |entry: &Entry| match entry.kind {
            _ if entry.dnssec != dnssec => None,
            _ if entry.qtype == qtype => Some(0),
            Kind::Alias if alias_answers(entry.qtype, qtype, policy) => Some(1),
            // RFC 2308 5: it is the name that does not exist.
            Kind::NxDomain => Some(2),
            _ => None,
        };
        let fits = node.iter().enumerate().filter_map(|(index, entry)| Some((fit(entry)?, index)));
        let (_, index) = fits.min()?;
        Some(Self { node, index })
    }

    pub(super) fn all(node: Node) -> impl Iterator<Item = Self> {
        (0..node.len()).map(move |index| Self { node: node.clone(), index })
    }

    pub(super) fn position_in(&self, node: &[Entry]) -> Option<usize> {
        node.iter().position(|entry| {
            (entry.qtype, entry.dnssec, entry.received) == (self.qtype, self.dnssec, self.received)
                && entry.records == self.records
        })
    }
}

impl From<Entry> for EntryRef {
    fn from(entry: Entry) -> Self {
        Self { node: Arc::new([entry]), index: 0 }
    }
}

impl Deref for EntryRef {
    type Target = Entry;

    fn deref(&self) -> &Entry {
        &self.node[self.index]
    }
}

/// What a name holds once `new` has arrived, and whether `new` is among it: it is not if it is
/// not to be kept, or if something asked for later contradicts it.
pub fn merge(
    held: &[Entry],
    new: &Entry,
    mut keep: bool,
    policy: &Policy,
    now: Time,
) -> (Vec<Entry>, bool) {
    let mut entries = Vec::with_capacity(held.len() + 1);
    for old in held {
        if !replaces(new, old, policy, now) {
            entries.extend((old.freshness(policy, now) != Freshness::Expired).then(|| old.clone()));
        } else if old.requested() > new.requested() {
            keep = false;
            entries.push(old.clone());
        } else {
            new.last_asked.advance(old.last_asked.get());
        }
    }
    if keep {
        if entries.len() >= MAX_ENTRIES {
            entries.sort_by_cached_key(|entry| std::cmp::Reverse(entry.last_asked.get()));
            entries.truncate(MAX_ENTRIES - 1);
        }
        entries.push(new.clone());
    }
    (entries, keep)
}

fn replaces(new: &Entry, old: &Entry, policy: &Policy, now: Time) -> bool {
    let same_variant = new.dnssec == old.dnssec;
    // What was fetched unchecked may be forged, so it says nothing about what was checked.
    if new.dnssec.checking_disabled() && !old.dnssec.checking_disabled() {
        return false;
    }
    match (new.kind, old.kind) {
        _ if same_variant && new.qtype == old.qtype => true,
        (Kind::Alias, Kind::Alias) => {
            new.target() != old.target()
                || same_variant && alias_answers(new.qtype, old.qtype, policy)
        }
        (Kind::NxDomain, Kind::NxDomain) => same_variant,
        (Kind::NxDomain, Kind::Alias) | (_, Kind::NxDomain) => true,
        (Kind::Alias, _) => !coexists(new, old, policy),
        (_, Kind::Alias) => !coexists(old, new, policy),
        (Kind::NxDomain, _) => {
            policy.discovery && !matches!(old.freshness(policy, now), Freshness::Fresh { .. })
        }
        _ => false,
    }
}

/// Whether an alias that came in reply to `learned` stands for `asked` too.
///
/// Consul gives an external service as a CNAME to address questions, but as an SRV record at the
/// same name to SRV questions, so in a discovery zone each is learned by asking for it.
fn alias_answers(learned: Type, asked: Type, policy: &Policy) -> bool {
    let apart = policy.discovery && (learned == Type::SRV) != (asked == Type::SRV);
    !apart && !asked.stands_beside_alias()
}

fn coexists(alias: &Entry, other: &Entry, policy: &Policy) -> bool {
    let names_target = || {
        let mut members = other.records.members().filter_map(|member| member.srv());
        let target = alias.target();
        members.any(|srv| target.as_ref().is_some_and(|target| target.view() == srv.target.view()))
    };
    other.kind == Kind::Data
        && (other.qtype.stands_beside_alias() || policy.discovery && names_target())
}
