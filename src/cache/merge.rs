//! What a new entry does to the other entries of its name.
//!
//! A reply speaks for the type that was asked. Real servers give an address for A and a CNAME or
//! NXDOMAIN for AAAA, so a new entry never removes one of another type. If the two cannot both be
//! true of a well-behaved zone, the older one is marked as contradicted and is asked for again.

use std::cmp::Reverse;

use super::entry::{Entry, Kind, KindSet};
use super::freshness::Freshness;
use crate::base::clock::Time;
use crate::config::Policy;
use crate::wire::Type;

/// Past this many types and DNSSEC variants of one name, the least recently asked goes.
pub const MAX_ENTRIES: usize = 32;

/// A name's entries after a reply.
pub struct Merged {
    pub entries: Vec<Entry>,
    /// The new entry is the last of them.
    pub stored: bool,
    /// They differ from the entries before the reply.
    pub changed: bool,
}

/// Applies `new` to `cached`, and adds it if `keep`. If replies cross, the one that was asked for
/// later wins, so a `new` that has been overtaken changes nothing.
pub fn merge(cached: &[Entry], new: &Entry, keep: bool, policy: &Policy, now: Time) -> Merged {
    if cached.iter().any(|old| old.requested() > new.requested() && supersedes(old, new)) {
        return Merged { entries: Vec::new(), stored: false, changed: false };
    }
    let previous = cached.iter().find(|old| (old.qtype, old.dnssec) == (new.qtype, new.dnssec));
    let mut entries = Vec::with_capacity(cached.len() + 1);
    for old in cached {
        if supersedes(new, old) {
            new.last_asked.advance(old.last_asked.get());
        } else if old.freshness(policy, now) != Freshness::Expired {
            entries.push(old.clone());
        }
    }
    let mut new = new.clone();
    let changed = mark_contradictions(&mut new, previous, &mut entries, policy)
        || keep
        || entries.len() < cached.len();
    if keep {
        if entries.len() >= MAX_ENTRIES {
            entries.sort_by_cached_key(|entry| Reverse(entry.last_asked.get()));
            entries.truncate(MAX_ENTRIES - 1);
        }
        entries.push(new);
    }
    Merged { entries, stored: keep, changed }
}

/// Whether `a` and `b` answer different types, and disagree on what the name is: absent, an alias
/// of some target, or a name with records of its own.
pub fn contradict(a: &Entry, b: &Entry, policy: &Policy) -> bool {
    a.qtype != b.qtype
        && !describe_name_alike(a, b)
        && !may_stand_beside_alias(a, b, policy)
        && !may_stand_beside_alias(b, a, policy)
}

/// Whether `newer` replaces `older`. The DO bit divides only what is the same answer with and
/// without signatures: a different answer makes the other variant wrong too.
fn supersedes(newer: &Entry, older: &Entry) -> bool {
    newer.qtype == older.qtype
        && newer.dnssec.is_believed_by(older.dnssec)
        && (newer.dnssec == older.dnssec || !newer.has_same_answer(older))
}

/// Marks the older entry of each pair that `new` makes contradictory. `previous` is the entry that
/// `new` replaces. Returns whether one of `others` was marked.
fn mark_contradictions(
    new: &mut Entry,
    previous: Option<&Entry>,
    others: &mut [Entry],
    policy: &Policy,
) -> bool {
    let repeated = previous.filter(|previous| describe_name_alike(previous, new));
    let doubts = repeated.map_or(KindSet::EMPTY, |previous| previous.marks.contradicted_by);
    // Upstream has been asked again and has repeated itself, so it does answer types differently.
    new.marks.tolerates = repeated.map_or(KindSet::EMPTY, |it| it.marks.tolerates.union(doubts));

    let mut marked = false;
    for other in others {
        if !contradict(new, other, policy) {
            continue;
        }
        if other.requested() > new.requested() {
            // This reply was made before the other type's, so it settles nothing.
            let is_news = repeated.is_none() || doubts.contains(other.kind);
            if is_news && other.dnssec.is_believed_by(new.dnssec) {
                new.marks.contradicted_by.insert(other.kind);
            }
            continue;
        }
        // An answer with TTL 0 has no `previous`, so only `tolerates` can tell that it is no news.
        let is_news = match previous {
            Some(_) => repeated.is_none(),
            None => !other.marks.tolerates.contains(new.kind),
        };
        if is_news && new.dnssec.is_believed_by(other.dnssec) {
            other.marks.contradicted_by.insert(new.kind);
            marked = true;
        }
    }
    marked
}

fn describe_name_alike(a: &Entry, b: &Entry) -> bool {
    match (a.kind, b.kind) {
        (Kind::Data | Kind::NoData, Kind::Data | Kind::NoData) => true,
        (Kind::Alias, Kind::Alias) => a.target() == b.target(),
        (a, b) => a == b,
    }
}

/// DNSSEC's records do (RFC 4035 2.5). So does the SRV record that Consul gives for an external
/// service, which names the same host as the CNAME that it gives for an address question.
fn may_stand_beside_alias(alias: &Entry, other: &Entry, policy: &Policy) -> bool {
    let Some(target) = alias.target() else { return false };
    let mut services = other.records.members().filter_map(|member| member.srv());
    other.kind == Kind::Data
        && (other.qtype.stands_beside_alias()
            || policy.discovery
                && other.qtype == Type::SRV
                && services.any(|srv| target.view() == srv.target.view()))
}
