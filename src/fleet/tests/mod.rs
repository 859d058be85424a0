//! Tests of the format, the scripts and the load. The rules are tested in `testing::fleet`, and a
//! resolver on real servers in `integration/fleet`.

mod format;
mod load;
mod script;

use std::time::Duration;

use super::value::{Item, Scope};
use crate::base::clock::Time;
use crate::cache::{Entry, Kind};
use crate::wire::{Dnssec, Name, RecordsBuilder, Role, Type};

const HOUR: Duration = Duration::from_hours(1);

fn name(text: &str) -> Name {
    text.parse().unwrap()
}

fn entry(kind: Kind, qtype: Type, records: &[(Role, Type, &[u8])], received: Time) -> Entry {
    let mut builder = RecordsBuilder::default();
    for (role, rtype, data) in records {
        builder.push(*role, name("consul").view(), *rtype, data);
    }
    Entry {
        kind,
        qtype,
        dnssec: Dnssec::default(),
        records: builder.finish(),
        authentic: false,
        ttl: 0,
        received: received.into(),
        lag: Default::default(),
        source: 0,
        lease: None,
        last_asked: Default::default(),
        marks: Default::default(),
    }
}

/// The A records 192.0.2.N for each N of `hosts`.
fn addresses(hosts: &[u8], received: Time) -> Entry {
    let data = Vec::from_iter(hosts.iter().map(|&host| [192, 0, 2, host]));
    let records = Vec::from_iter(data.iter().map(|data| (Role::Member, Type::A, &data[..])));
    entry(Kind::Data, Type::A, &records, received)
}

/// It lasts for an hour.
fn item(name: &Name, entry: &Entry, scope: Scope) -> Item {
    Item::answer(name, entry, scope, entry.received.get() + HOUR).unwrap()
}
