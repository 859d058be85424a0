//! Replies that say the same again.
//!
//! With TTL 0 every query is a refresh, and nearly every one brings the answer that is cached.
//! Moving that entry's time in place spares the store a write, which is a fourteenth of such a miss.

use smallvec::SmallVec;

use super::entry::{Entry, Marks};
use super::freshness::Freshness;
use super::merge::contradict;
use crate::base::clock::Time;
use crate::config::Policy;
use crate::upstream::ServiceName;
use crate::wire::{Name, Role, Type};

/// Gives the cached entry that `new` repeats the times of `new`, if a merge would change nothing
/// else. Returns whether it did. The caller holds the store's lock on writing.
pub fn renew(name: &Name, cached: &[Entry], new: &Entry, policy: &Policy, now: Time) -> bool {
    let is_plain = |entry: &Entry| entry.marks == Marks::default() && entry.lease.is_none();
    let details = |it: &Entry| (it.qtype, it.dnssec, it.kind, it.ttl, it.authentic, it.source);
    if new.ttl > 0 || !is_plain(new) {
        return false;
    }
    let Some(old) = cached.iter().find(|old| details(old) == details(new)) else { return false };
    let is_unaffected = |other: &Entry| {
        other.qtype != new.qtype
            && !contradict(new, other, policy)
            && other.freshness(policy, now) != Freshness::Expired
    };
    let is_repeat = old.requested() <= new.requested()
        && cached.iter().all(|it| is_plain(it) && (std::ptr::eq(it, old) || is_unaffected(it)))
        && (old.records == new.records || is_reshuffled(name, old, new, policy));
    if is_repeat {
        // A reader that sees the new time of arrival must see the lag that goes with it.
        old.lag.set(new.lag.get());
        old.received.set(new.received.get());
        old.last_asked.advance(new.last_asked.get());
    }
    is_repeat
}

/// Whether both have the same addresses and nothing else, in an order that is not part of the answer.
fn is_reshuffled(name: &Name, old: &Entry, new: &Entry, policy: &Policy) -> bool {
    fn addresses(entry: &Entry) -> Option<SmallVec<[&[u8]; 8]>> {
        let members = entry.records.iter().map(|it| (it.role == Role::Member).then_some(it.data));
        let mut members: SmallVec<_> = members.collect::<Option<_>>()?;
        members.sort_unstable();
        Some(members)
    }
    matches!(new.qtype, Type::A | Type::AAAA)
        && policy.rotate
        && !ServiceName::is_prepared_query(name.view())
        && addresses(old).is_some_and(|old| Some(old) == addresses(new))
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::cache::Kind;
    use crate::wire::{Dnssec, RecordsBuilder};

    const NOW: Time = Time(9_000_000);

    /// The A records 192.0.2.N for each N of `hosts`, which came `age` seconds ago.
    fn addresses(hosts: &[u8], age: u64) -> Entry {
        let (mut records, root) = (RecordsBuilder::default(), ".".parse::<Name>().unwrap());
        for &host in hosts {
            records.push(Role::Member, root.view(), Type::A, &[192, 0, 2, host]);
        }
        Entry {
            kind: Kind::Data,
            qtype: Type::A,
            dnssec: Dnssec::default(),
            records: records.finish(),
            authentic: false,
            ttl: 0,
            received: (NOW - Duration::from_secs(age)).into(),
            lag: Duration::from_millis(age).into(),
            source: 0,
            lease: None,
            last_asked: Default::default(),
            marks: Marks::default(),
        }
    }

    /// Also checks that the first entry has the new times if so, and its own if not.
    fn renews(name: &str, keys: &str, cached: &[Entry], new: &Entry) -> bool {
        let zone = "[[zone]]\nname = 'consul'\nupstreams = ['127.0.0.2']\ndiscovery = true";
        let policy = &crate::config::parse(&format!("{zone}\n{keys}")).unwrap().zones[0].policy;
        let times = |entry: &Entry| (entry.received.get(), entry.requested());
        let before = times(&cached[0]);
        let renewed = renew(&name.parse().unwrap(), cached, new, policy, NOW);
        assert_eq!(times(&cached[0]), if renewed { times(new) } else { before });
        renewed
    }

    #[test]
    fn order_is_ignored_only_where_it_is_not_the_answer() {
        for (name, keys, is_ignored) in [
            ("web.service.consul", "", true),
            ("web.service.consul", "rotate = false", false),
            ("web.query.consul", "", false),
        ] {
            let renews = |hosts| renews(name, keys, &[addresses(&[1, 2], 5)], &addresses(hosts, 0));
            assert_eq!([renews(&[1, 2]), renews(&[2, 1])], [true, is_ignored], "{name} {keys}");
        }
    }

    #[test]
    fn whatever_else_would_change_is_left_to_the_merge() {
        let (old, new) = (|| addresses(&[1, 2], 5), || addresses(&[1, 2], 0));
        let aaaa = |kind| Entry { qtype: Type::AAAA, kind, ..addresses(&[], 5) };
        let renews = |cached: &[Entry], new| renews("web.service.consul", "", cached, &new);
        assert!(renews(&[old(), aaaa(Kind::NoData)], new()));
        assert!(!renews(&[old(), aaaa(Kind::NxDomain)], new()));
        assert!(!renews(&[old()], addresses(&[1], 0)));
        assert!(!renews(&[old()], addresses(&[1, 3], 0)));
        assert!(!renews(&[old()], addresses(&[1, 2], 6)));
        assert!(!renews(&[old()], Entry { source: 1, ..new() }));
        assert!(!renews(&[old()], Entry { ttl: 1, ..new() }));
        assert!(!renews(&[old(), Entry { dnssec: Dnssec::new(true, false), ..old() }], new()));
        let marks = Marks { fallback_only: true, ..Marks::default() };
        assert!(!renews(&[Entry { marks, ..old() }], new()));
    }
}
