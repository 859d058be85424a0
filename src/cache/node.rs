//! The entries of one name, and which of them a question gets.

use std::ops::Deref;

use triomphe::ThinArc;

use super::entry::{Entry, Kind, KindSet};
use super::freshness::Freshness;
use super::merge::contradict;
use crate::base::clock::Time;
use crate::config::Policy;
use crate::wire::{Dnssec, Type};

/// A write replaces the whole node, so a reader sees all of its effects or none.
///
/// An `Arc<[Entry]>` is two words, which would put moka's record of each name in a larger size class.
#[derive(Debug, Clone)]
pub struct Node(ThinArc<(), Entry>);

impl Node {
    pub fn new(entries: impl IntoIterator<Item = Entry, IntoIter: ExactSizeIterator>) -> Self {
        Self(ThinArc::from_header_and_iter((), entries.into_iter()))
    }
}

impl Deref for Node {
    type Target = [Entry];

    fn deref(&self) -> &[Entry] {
        &self.0.slice
    }
}

/// A reference to an entry. It stays valid after the store has replaced or evicted the entry.
#[derive(Debug, Clone)]
pub struct EntryRef {
    node: Node,
    index: usize,
}

impl EntryRef {
    /// The entry that was fetched for exactly this question, whatever its age.
    pub(super) fn exact(node: Node, qtype: Type, dnssec: Dnssec) -> Option<Self> {
        let index = node.iter().position(|entry| (entry.qtype, entry.dnssec) == (qtype, dnssec))?;
        Some(Self { node, index })
    }

    /// The best entry that may be served for a question. Only its own entry can be fresh. Failing
    /// that, the fallback is the same type with other DNSSEC bits, and last an alias or a denial
    /// that came for another type.
    pub(super) fn select(
        node: Node,
        qtype: Type,
        dnssec: Dnssec,
        policy: &Policy,
        now: Time,
    ) -> Option<(Self, Freshness)> {
        let own = node.iter().position(|entry| (entry.qtype, entry.dnssec) == (qtype, dnssec));
        let own = own.map(|index| (index, node[index].freshness(policy, now)));
        if let Some((index, freshness)) = own.filter(|own| own.1 != Freshness::Expired) {
            return Some((Self { node, index }, freshness));
        }
        let fallbacks = node.iter().enumerate().filter(|(_, entry)| {
            entry.dnssec.is_believed_by(dnssec)
                && entry.freshness_as_fallback(policy, now) != Freshness::Expired
                && (entry.qtype == qtype || speaks_for_type(entry, qtype, &node, policy))
        });
        let (index, entry) = fallbacks.max_by_key(|(_, it)| (it.qtype == qtype, it.requested()))?;
        let freshness = entry.freshness_as_fallback(policy, now);
        if entry.dnssec.ok() && !dnssec.ok() {
            let records = entry.records.without_signatures(entry.qtype);
            return Some((Entry { records, ..entry.clone() }.into(), freshness));
        }
        Some((Self { node, index }, freshness))
    }

    pub(super) fn all(node: Node) -> impl Iterator<Item = Self> {
        (0..node.len()).map(move |index| Self { node: node.clone(), index })
    }

    pub(super) fn position_in(&self, node: &[Entry]) -> Option<usize> {
        node.iter().position(|entry| {
            (entry.qtype, entry.dnssec, entry.received.get())
                == (self.qtype, self.dnssec, self.received.get())
                && entry.records == self.records
        })
    }
}

impl From<Entry> for EntryRef {
    fn from(entry: Entry) -> Self {
        Self { node: Node::new([entry]), index: 0 }
    }
}

impl Deref for EntryRef {
    type Target = Entry;

    fn deref(&self) -> &Entry {
        &self.node[self.index]
    }
}

/// Whether `entry`, which came for another type, can be the fallback of `qtype`. It cannot if
/// upstream is known to answer this name's types differently.
fn speaks_for_type(entry: &Entry, qtype: Type, node: &[Entry], policy: &Policy) -> bool {
    let covers_type = match entry.kind {
        // Consul gives an external service as a CNAME or as an SRV record, depending on the question.
        Kind::Alias if policy.discovery && (entry.qtype == Type::SRV) != (qtype == Type::SRV) => {
            false
        }
        Kind::Alias => !qtype.stands_beside_alias(),
        // RFC 2308 5: it is the name that does not exist.
        Kind::NxDomain => true,
        Kind::Data | Kind::NoData => false,
    };
    covers_type
        && entry.marks.tolerates.union(entry.marks.contradicted_by) == KindSet::EMPTY
        && !node.iter().any(|other| {
            other.marks.contradicted_by == KindSet::EMPTY && contradict(entry, other, policy)
        })
}
