//! What the reader accepts, and what it ignores.

use proptest::prelude::*;

use super::*;
use crate::fleet::server::ServerTime;
use crate::fleet::value::{self, Found, Ignored, Keys, MAX_VALUE_LEN, Offset};

/// The value of `web.service.consul` as the first release with a shared cache wrote it.
const FIXTURE: &[u8] = include_bytes!("../../../testdata/shared-cache/v1");
const KEY: &str = "holdfast:{holdfast}:1:consul.:web.service.consul.";
const OFFSET: Offset = Offset(1_800_000_000_000_000);
/// Ten seconds after the fixture's first item, on a host that has been up for 500 s.
const READ_AT: (ServerTime, Time) = (ServerTime(OFFSET.0 + 10_000_000), Time(500_000_000));

fn web() -> Name {
    name("web.service.consul")
}

fn read(value: &[u8]) -> Vec<Result<Found, Ignored>> {
    value::read(KEY, &web(), value, READ_AT)
}

fn ignored(value: &[u8]) -> Vec<Ignored> {
    read(value).into_iter().filter_map(Result::err).collect()
}

fn one_of_each() -> Vec<Item> {
    let second = |count: i64| Time(count * 1_000_000);
    let soa = [&[0, 0][..], &[0; 20]].concat();
    let negative = |kind, qtype, at| entry(kind, qtype, &[(Role::Authority, Type::SOA, &soa)], at);
    let srv = [&[0, 1, 0, 1, 0, 80], name("a.node.consul").bytes()].concat();
    let srv = [(Role::Member, Type::SRV, &srv[..]), (Role::Address, Type::A, &[192, 0, 2, 1])];
    let srv =
        Entry { dnssec: Dnssec::new(true, false), ..entry(Kind::Data, Type::SRV, &srv, second(4)) };
    let target = name("db.example");
    let alias =
        entry(Kind::Alias, Type::TXT, &[(Role::Member, Type::CNAME, target.bytes())], second(5));
    vec![
        Item::flush(Scope::Below, Type(0), second(0), second(3600)),
        item(&web(), &negative(Kind::NxDomain, Type::A, second(1)), Scope::Name),
        item(&web(), &Entry { ttl: 30, ..addresses(&[1, 2], second(2)) }, Scope::Type),
        item(&web(), &negative(Kind::NoData, Type::AAAA, second(3)), Scope::Type),
        item(&web(), &srv, Scope::Type),
        item(&web(), &alias, Scope::Type),
    ]
}

fn describe(found: Result<Found, Ignored>) -> String {
    let Found { scope, qtype, confirmed, answer } = found.unwrap();
    let mut text = format!("{scope:?} {qtype} {}s", READ_AT.1.since(confirmed).as_secs());
    if let Some(value::SharedAnswer { question, response, .. }) = answer {
        text += &format!("{} {}", if question.dnssec.ok() { " DO" } else { "" }, response.rcode);
        for record in [response.answer, response.authority, response.additional].concat() {
            text += &format!(", {} {} {}", record.owner, record.ttl, record.rtype);
            text.extend((record.rtype == Type::A).then(|| format!(" .{}", record.data[3])));
        }
    }
    text
}

#[test]
fn version_1_reads_for_ever_and_says_what_this_release_would_write() {
    let expected = [
        "Below TYPE0 10s",
        "Name A 9s NXDOMAIN, consul. 0 SOA",
        "Type A 8s NOERROR, web.service.consul. 30 A .1, web.service.consul. 30 A .2",
        "Type AAAA 7s NOERROR, consul. 0 SOA",
        "Type SRV 6s DO NOERROR, web.service.consul. 0 SRV, a.node.consul. 0 A .1",
        "Type TXT 5s NOERROR, web.service.consul. 0 CNAME",
    ];
    assert_eq!(Keys::new("holdfast").of(&name("consul"), web().view()), KEY);
    for value in [FIXTURE, &value::write(KEY, &one_of_each(), OFFSET)] {
        assert_eq!(Vec::from_iter(read(value).into_iter().map(describe)), expected);
    }
}

#[test]
fn each_kind_of_bad_value_is_ignored_for_its_own_reason() {
    let good = item(&web(), &addresses(&[1], Time(0)), Scope::Type);
    let other = item(&name("db.service.consul"), &addresses(&[1], Time(0)), Scope::Type);
    let early = item(&web(), &addresses(&[1], Time(12_000_000)), Scope::Type);
    let write = |key, item: &Item| value::write(key, std::slice::from_ref(item), OFFSET);
    let many = [&write(KEY, &good)[..], &write(KEY, &good)[4..].repeat(32)].concat();
    for (value, reason) in [
        (b"".to_vec(), Ignored::Foreign),
        (b"192.0.2.1".to_vec(), Ignored::Foreign),
        (b"HFS\x02whatever".to_vec(), Ignored::Newer),
        ([FIXTURE, &vec![0; MAX_VALUE_LEN]].concat(), Ignored::Oversized),
        (many, Ignored::Oversized),
        (FIXTURE[..FIXTURE.len() - 1].to_vec(), Ignored::Damaged),
        (write("other:{other}:1:consul.:web.service.consul.", &good), Ignored::Damaged),
        (write(KEY, &other), Ignored::OtherName),
        (write(KEY, &early), Ignored::Future),
    ] {
        assert_eq!((ignored(&value), read(&value).len()), (vec![reason], 1));
    }
}

#[test]
fn an_item_of_a_later_release_is_skipped_and_the_others_are_read() {
    const FORM_OF_FIRST: usize = 4 + 8 + 8 + 1 + 2;
    let mut value = FIXTURE.to_vec();
    value[FORM_OF_FIRST] = 9;
    let value = crate::properties::with_right_checksums(KEY, &value);
    assert_eq!((ignored(&value), read(&value).len()), (vec![Ignored::Newer], 6));
}

#[test]
fn a_change_to_any_bit_yields_no_answer_that_was_not_written() {
    let written = Vec::from_iter(read(FIXTURE).into_iter().map(describe));
    for bit in 0..FIXTURE.len() * 8 {
        let mut value = FIXTURE.to_vec();
        value[bit / 8] ^= 1 << (bit % 8);
        for found in read(&value).into_iter().filter(Result::is_ok) {
            assert!(written.contains(&describe(found)), "bit {bit}");
        }
    }
}

#[test]
fn the_digest_tells_members_apart_and_ignores_their_order() {
    let digest = |hosts| value::digest(&addresses(hosts, Time(0)));
    assert_eq!(digest(&[1, 2, 3]), digest(&[3, 1, 2]));
    assert_ne!(digest(&[1, 4]), digest(&[2, 3]));
}

proptest! {
    #[test]
    fn any_edit_under_right_checksums_is_ignored_or_read_safely(
        edits in proptest::collection::vec((0..FIXTURE.len(), any::<u8>()), 1..6),
    ) {
        let mut value = FIXTURE.to_vec();
        edits.into_iter().for_each(|(at, byte)| value[at] = byte);
        crate::properties::shared_value(&value);
    }
}
