//! A reply that fitted from upstream fits from us. Hickory's encoder stands for upstream.

use hickory_proto::op::{Message, ResponseCode};
use hickory_proto::rr::rdata::{A, CNAME, MX, NS, NULL, PTR, SOA, SRV};
use hickory_proto::rr::{Name, RData, Record, RecordType};
use proptest::collection::btree_set;
use proptest::prelude::*;
use proptest::sample::select;

use super::rig::Rig;
use super::tests::{ask, query_for, sorted};
use crate::wire::{self, ExtendedError, Query, Rcode, RecordsBuilder, Role, TimedRecords, Type};

proptest! {
    #![proptest_config(ProptestConfig { failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn the_same_records_take_no_more_bytes(upstream in answer(&["a", "b", "web", "eu-west"])) {
        let (ours, len) = ask(&upstream, None, false);
        prop_assert_eq!(spelt(&ours), spelt(&upstream));
        prop_assert_eq!(sorted(&ours.additionals), sorted(&upstream.additionals));
        prop_assert!(len <= upstream.to_vec().unwrap().len());
    }

    #[test]
    fn data_keeps_its_case_whatever_the_question_has(
        mut upstream in answer(&["a", "A", "web", "Web"]),
        upper in any::<u64>(),
    ) {
        let text = upstream.queries[0].name.to_ascii();
        let letters = text.chars().enumerate().map(|(at, letter)| {
            if upper >> at & 1 == 1 { letter.to_ascii_uppercase() } else { letter }
        });
        upstream.queries[0].name = name(&String::from_iter(letters));
        prop_assert_eq!(spelt(&ask(&upstream, None, false).0), spelt(&upstream));
    }
}

#[test]
fn case_gives_way_when_the_reply_would_not_fit() {
    let zone = format!("{}.consul.", "z".repeat(60));
    let mut upstream = reply_to(&zone, RecordType::PTR);
    for n in 0..25 {
        upstream.add_answer(record(&zone, RData::PTR(PTR(name(&format!("h{n:02}.{zone}"))))));
    }
    let len = upstream.to_vec().unwrap().len();
    let query = query_for(name(&zone.to_uppercase()), RecordType::PTR, Some(len as u16 + 11));
    let rig = Rig::answering(upstream.to_vec().unwrap());
    let ours = Message::from_vec(&rig.ask(&query.to_vec().unwrap(), Some(u16::MAX))).unwrap();
    assert!(!ours.truncation);
    assert_eq!(sorted(&ours.answers), sorted(&upstream.answers));
}

#[test]
fn srv_and_dname_targets_are_never_compressed() {
    let target = b"\x04host\x06consul\0";
    let srv = RData::SRV(SRV::new(1, 1, 80, name("host.consul.")));
    let dname = RData::Unknown { code: 39.into(), rdata: NULL::with(target.into()) };
    for data in [srv, dname] {
        let mut upstream = reply_to("web.consul.", data.record_type());
        let query = query_for(name("web.consul."), data.record_type(), None);
        upstream.add_answer(record("web.consul.", data));
        let ours = Rig::answering(upstream.to_vec().unwrap()).ask(&query.to_vec().unwrap(), None);
        assert!(ours.ends_with(target), "{ours:?}");
    }
}

#[test]
fn the_root_is_not_written_as_a_pointer() {
    let mut upstream = reply_to(".", RecordType::NS);
    for letter in 'a'..='m' {
        upstream.add_answer(record(".", RData::NS(NS(name(&format!("{letter}.roots.test."))))));
    }
    assert_eq!(ask(&upstream, None, true).1, upstream.to_vec().unwrap().len());
}

/// Each host is named twice, and the later ones first appear where no pointer can reach.
#[test]
fn a_set_that_goes_past_the_reach_of_pointers_arrives_whole() {
    let hosts = Vec::from_iter((0..2400).map(|n| format!("h{}.rack{}.consul.", n / 2, n / 200)));
    let mut records = RecordsBuilder::default();
    for (n, host) in (0u16..).zip(&hosts) {
        let host: wire::Name = host.parse().unwrap();
        records.push(
            Role::Member,
            host.view(),
            Type::MX,
            &[&n.to_be_bytes(), host.bytes()].concat(),
        );
    }
    let records = records.finish();
    for turn in [0, 1, 777, 2399] {
        let chain = [TimedRecords { records: &records, ttl: 60 }];
        let reply = wire::Reply { chain: &chain, turn, ..wire::Reply::empty(Rcode::NOERROR, None) };
        let ours = written(&reply, u16::MAX);
        assert_eq!((ours.truncation, ours.answers.len()), (false, hosts.len()));
        for answer in &ours.answers {
            let RData::MX(mx) = &answer.data else { panic!("{answer} is not MX") };
            assert_eq!(mx.exchange.to_ascii(), hosts[usize::from(mx.preference)]);
        }
    }
}

#[test]
fn the_text_of_an_extended_error_costs_no_record() {
    let (mut records, owner) = (RecordsBuilder::default(), "a".parse::<wire::Name>().unwrap());
    (0..29).for_each(|n| records.push(Role::Member, owner.view(), Type::A, &[192, 0, 2, n]));
    let chain = [TimedRecords { records: &records.finish(), ttl: 60 }];
    let stale = ExtendedError { code: ExtendedError::STALE, text: &"age 10s" };
    let reply = wire::Reply { chain: &chain, ..wire::Reply::empty(Rcode::NOERROR, Some(stale)) };
    for (limit, option) in [(515, &b"\0\x03"[..]), (516, b"\0\x03age 10s")] {
        let ours = written(&reply, limit);
        assert_eq!((ours.truncation, ours.answers.len()), (false, 29));
        let sent = ours.edns.as_ref().and_then(|edns| edns.option(15.into())).unwrap();
        assert_eq!(Vec::try_from(sent).unwrap(), option);
    }
}

/// A chain that ends in a set or a denial. Its names are made of `labels`, so many share a suffix.
fn answer(labels: &'static [&'static str]) -> impl Strategy<Value = Message> {
    let names = |count| {
        let labels = proptest::collection::vec(select(labels), 1..4);
        btree_set(labels.prop_map(|labels| name(&(labels.join(".") + ".consul."))), count)
    };
    let types = [RecordType::PTR, RecordType::NS, RecordType::MX, RecordType::SRV, RecordType::A];
    let chain = names(1..9).prop_map(Vec::from_iter).prop_shuffle();
    (chain, names(2..14), select(types.to_vec())).prop_map(|(chain, hosts, qtype)| {
        let (hosts, last) = (Vec::from_iter(hosts), chain[chain.len() - 1].to_ascii());
        let mut reply = reply_to(&chain[0].to_ascii(), qtype);
        for pair in chain.windows(2) {
            reply.add_answer(record(&pair[0].to_ascii(), RData::CNAME(CNAME(pair[1].clone()))));
        }
        if qtype == RecordType::A {
            let soa = SOA::new(hosts[0].clone(), hosts[1].clone(), 1, 60, 60, 60, 60);
            reply.add_authority(record("consul.", RData::SOA(soa)));
            reply.metadata.response_code = ResponseCode::NXDomain;
            return reply;
        }
        for host in hosts {
            let data = match qtype {
                RecordType::PTR => RData::PTR(PTR(host)),
                RecordType::NS => RData::NS(NS(host)),
                RecordType::MX => RData::MX(MX::new(10, host)),
                _ => {
                    reply.add_additional(record(&host.to_ascii(), RData::A(A::new(192, 0, 2, 1))));
                    RData::SRV(SRV::new(1, 1, 80, host))
                }
            };
            reply.add_answer(record(&last, data));
        }
        reply
    })
}

/// The answer and authority records as sorted text, which keeps the case of their data.
fn spelt(message: &Message) -> Vec<String> {
    let records = message.answers.iter().chain(&message.authorities);
    let mut lines = Vec::from_iter(
        records.map(|record| format!("{} {}", record.name.to_lowercase(), record.data)),
    );
    lines.sort();
    lines
}

/// `reply` as a client that asked for `web.consul` with EDNS reads it.
fn written(reply: &wire::Reply<'_>, limit: u16) -> Message {
    let packet = query_for(name("web.consul."), RecordType::ANY, Some(limit)).to_vec().unwrap();
    // Offsets count from the start of the message, which need not be the start of the buffer.
    let mut out = vec![0; 2];
    reply.write(&Query::read(&packet).unwrap().0, limit, &mut out);
    assert!(out.len() - 2 <= limit.into());
    Message::from_vec(&out[2..]).unwrap()
}

fn reply_to(asked: &str, qtype: RecordType) -> Message {
    query_for(name(asked), qtype, None).into_response()
}

fn record(owner: &str, data: RData) -> Record {
    Record::from_rdata(name(owner), 0, data)
}

fn name(text: &str) -> Name {
    Name::from_ascii(text).unwrap()
}
