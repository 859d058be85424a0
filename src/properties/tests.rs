use hickory_proto::op::{Edns, Message, OpCode, Query, ResponseCode};
use hickory_proto::rr::rdata::{A, CNAME, MX, NULL, SRV, TXT};
use hickory_proto::rr::{Name, RData, Record, RecordType};
use proptest::collection::{btree_set, vec};
use proptest::prelude::*;
use proptest::sample::Index;

use super::rig::Rig;

/// Any bytes in its labels, in any case.
fn name() -> impl Strategy<Value = Name> {
    vec(vec(any::<u8>(), 1..20), 1..4).prop_map(|labels| {
        let zone = [b"CONsul".to_vec()];
        Name::from_labels(labels.into_iter().chain(zone)).unwrap()
    })
}

pub fn query_for(name: Name, qtype: RecordType, edns: Option<u16>) -> Message {
    let mut query = Message::query();
    query.metadata.recursion_desired = true;
    query.add_query(Query::query(name, qtype));
    if let Some(size) = edns {
        query.edns.insert(Edns::new()).set_max_payload(size);
    }
    query
}

/// Record data of one type, all different.
fn members() -> impl Strategy<Value = Vec<RData>> {
    let named = || (1..12usize).prop_flat_map(|count| vec(name(), count));
    let numbered = |make: fn(u16, Name) -> RData| {
        move |names: Vec<Name>| (0..).zip(names).map(|(n, name)| make(n, name)).collect()
    };
    prop_oneof![
        btree_set(any::<u32>(), 1..300)
            .prop_map(|all| all.into_iter().map(|bits| RData::A(A(bits.into()))).collect()),
        named().prop_map(numbered(|n, name| RData::MX(MX::new(n, name)))),
        named().prop_map(numbered(|n, name| RData::SRV(SRV::new(1, 1, n, name)))),
        vec(any::<u8>(), 0..255)
            .prop_map(|text| vec![RData::TXT(TXT::try_new([text].into_iter()).unwrap())]),
        vec(any::<u8>(), 1..900)
            .prop_map(|data| vec![RData::Unknown { code: 65280.into(), rdata: NULL::with(data) }]),
    ]
}

/// A chain of aliases that ends in a member set, compressed by hickory, and how many aliases.
fn answer() -> impl Strategy<Value = (Message, usize)> {
    (btree_set(name(), 1..5), members()).prop_map(|(names, members)| {
        let names = Vec::from_iter(names);
        let mut reply = query_for(names[0].clone(), members[0].record_type(), None).into_response();
        for pair in names.windows(2) {
            reply.add_answer(Record::from_rdata(
                pair[0].clone(),
                60,
                RData::CNAME(CNAME(pair[1].clone())),
            ));
        }
        let mut targets = std::collections::BTreeSet::new();
        for member in members {
            if let RData::SRV(srv) = &member
                && targets.insert(srv.target.clone())
            {
                reply.add_additional(Record::from_rdata(
                    srv.target.clone(),
                    60,
                    RData::A(A(u32::from(srv.port).into())),
                ));
            }
            reply.add_answer(Record::from_rdata(names[names.len() - 1].clone(), 60, member));
        }
        (reply, names.len() - 1)
    })
}

fn damaged(bytes: impl Strategy<Value = Vec<u8>>) -> impl Strategy<Value = Vec<u8>> {
    let cut = proptest::option::weighted(0.2, any::<Index>());
    (bytes, vec(any::<(Index, u8)>(), 0..4), cut).prop_map(|(mut bytes, edits, cut)| {
        for (at, byte) in edits {
            *at.get_mut(&mut bytes) = byte;
        }
        bytes.truncate(cut.map_or(usize::MAX, |cut| cut.index(bytes.len())));
        bytes
    })
}

pub fn sorted(records: &[Record]) -> Vec<Record> {
    let mut records = records.to_vec();
    records.sort();
    records
}

pub fn ask(upstream: &Message, edns: Option<u16>, udp: bool) -> (Message, usize) {
    let question = &upstream.queries[0];
    let query = query_for(question.name().clone(), question.query_type(), edns);
    let wire = Rig::answering(upstream.to_vec().unwrap())
        .ask(&query.to_vec().unwrap(), udp.then_some(u16::MAX));
    (Message::from_vec(&wire).unwrap(), wire.len())
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 128, failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn any_query_gets_a_fitting_reply(
        packet in damaged((name(), any::<u16>(), any::<Option<u16>>()).prop_map(|(name, qtype, edns)| {
            query_for(name, qtype.into(), edns).to_vec().unwrap()
        }))
    ) {
        super::query(&packet);
    }

    #[test]
    fn any_upstream_reply_is_passed_on_or_refused(
        packet in damaged(answer().prop_map(|(reply, _)| reply.to_vec().unwrap()))
    ) {
        super::reply(&packet);
    }

    #[test]
    fn a_whole_answer_arrives_unchanged((upstream, aliases) in answer()) {
        let (ours, _) = ask(&upstream, None, false);
        prop_assert_eq!(&ours.answers[..aliases], &upstream.answers[..aliases]);
        prop_assert_eq!(sorted(&ours.answers), sorted(&upstream.answers));
        prop_assert_eq!(sorted(&ours.additionals), sorted(&upstream.additionals));
    }

    #[test]
    fn a_datagram_is_whole_or_says_it_is_not((upstream, aliases) in answer(), edns in proptest::option::of(0..2000u16)) {
        let (ours, len) = ask(&upstream, edns, true);
        prop_assert!(len <= edns.unwrap_or(0).max(512).into());
        prop_assert_eq!(ours.response_code, ResponseCode::NoError);
        prop_assert_eq!(ours.truncation, ours.answers.len() < upstream.answers.len());
        prop_assert!(ours.answers.is_empty() || ours.answers.len() > aliases, "aliases alone");
        prop_assert!(ours.all_sections().all(|record| upstream.all_sections().any(|given| given == record)));
    }

    #[test]
    fn any_state_file_is_loaded_or_refused(
        body in damaged(answer().prop_map(|(upstream, _)| {
            let rig = Rig::answering(upstream.to_vec().unwrap());
            let question = &upstream.queries[0];
            rig.ask(&query_for(question.name().clone(), question.query_type(), None).to_vec().unwrap(), None);
            let (file, _) = rig.save();
            file[..file.len() - 4].to_vec()
        }))
    ) {
        super::state_file(&body);
    }
}

#[test]
fn the_example_files_keep_their_properties() {
    super::config(include_str!("../../conf/kubernetes/holdfast.toml"));
    super::import("server=/consul/127.0.0.1#8600\nforward-zone:\n name: .\n");
}

/// Past 16 KiB a target cannot be pointed at, and written in full the addresses would not fit.
#[test]
fn nine_hundred_srv_members_keep_their_addresses() {
    // By hand, since hickory stops compressing after a few dozen names.
    let question = b"\x03web\x06consul\0\0\x21\0\x01";
    let mut upstream = [b"\0\0\x81\x80\0\x01\x03\x84\0\0\x03\x84", &question[..]].concat();
    let parent = upstream.len() as u8 + 18 + 5;
    for n in 0..900 {
        upstream.extend(b"\xc0\x0c\0\x21\0\x01\0\0\0\0\0\x1c\0\x01\0\x01\0\x50");
        upstream.extend(format!("\x04n{n:03}\x04node\x03dc1\x06consul\0").bytes());
    }
    for n in 0..900u32 {
        upstream.extend(format!("\x04n{n:03}").bytes().chain([0xc0, parent]));
        upstream.extend([&b"\0\x01\0\x01\0\0\0\0\0\x04"[..], &n.to_be_bytes()].concat());
    }
    let query = [b"\0\0\x01\0\0\x01\0\0\0\0\0\0", &question[..]].concat();
    let ours = Message::from_vec(&Rig::answering(upstream.clone()).ask(&query, None)).unwrap();
    let upstream = Message::from_vec(&upstream).unwrap();
    assert!(sorted(&ours.answers) == sorted(&upstream.answers));
    assert!(sorted(&ours.additionals) == sorted(&upstream.additionals));
}

#[test]
fn denial_records_are_bounded_and_given_once() {
    let [alias, target] = ["a.consul.", "b.consul."].map(|name| Name::from_ascii(name).unwrap());
    let mut query = query_for(alias.clone(), RecordType::A, Some(1232));
    query.edns.as_mut().unwrap().set_dnssec_ok(true);
    let mut upstream = query.clone().into_response();
    // Both links come from a wildcard: their signatures count no labels.
    for (owner, covered) in [(&alias, 5), (&target, 1)] {
        let rdata = NULL::with(vec![0, covered, 13, 0]);
        let signature = RData::Unknown { code: RecordType::RRSIG, rdata };
        upstream.add_answer(Record::from_rdata(owner.clone(), 0, signature));
    }
    upstream.add_answer(Record::from_rdata(alias, 0, RData::CNAME(CNAME(target.clone()))));
    upstream.add_answer(Record::from_rdata(target, 0, RData::A(A::new(192, 0, 2, 1))));
    for n in 0..3000u16 {
        let nsec =
            RData::Unknown { code: RecordType::NSEC, rdata: NULL::with(n.to_be_bytes().into()) };
        upstream.add_authority(Record::from_rdata(Name::root(), 0, nsec));
    }
    let ours = Rig::answering(upstream.to_vec().unwrap()).ask(&query.to_vec().unwrap(), None);
    assert_eq!(Message::from_vec(&ours).unwrap().authorities, upstream.authorities[..32]);
}

#[test]
fn an_empty_record_passes_although_hickory_refuses_it() {
    let question = b"\x03odd\x06consul\0\xff\0\0\x01";
    let record = b"\xc0\x0c\xff\0\0\x01\0\0\0\0\0\0";
    let upstream = [b"\0\0\x81\x80\0\x01\0\x01\0\0\0\0", &question[..], record].concat();
    assert!(Message::from_vec(&upstream).is_err());
    let query = [b"\0\0\x01\0\0\x01\0\0\0\0\0\0", &question[..]].concat();
    assert_eq!(Rig::answering(upstream.clone()).ask(&query, None), upstream);
}

#[test]
fn unusual_queries_get_their_own_rcodes() {
    let rcode_after = |edit: fn(&mut Message), trailer: &[u8]| {
        let mut query =
            query_for(Name::from_ascii("localhost.").unwrap(), RecordType::A, Some(1232));
        edit(&mut query);
        let reply = Rig::answering(Vec::new())
            .ask(&[&query.to_vec().unwrap(), trailer].concat(), Some(512));
        let reply = Message::from_vec(&reply).unwrap();
        assert!(reply.edns.is_some(), "no OPT with {}", reply.response_code);
        u16::from(reply.response_code)
    };
    assert_eq!(rcode_after(|_| {}, b""), 0);
    assert_eq!(rcode_after(|_| {}, b"x"), 1);
    assert_eq!(rcode_after(|query| query.queries.clear(), b""), 1);
    assert_eq!(rcode_after(|query| query.queries.extend_from_within(..), b""), 1);
    assert_eq!(rcode_after(|query| query.metadata.op_code = OpCode::Notify, b""), 4);
    assert_eq!(rcode_after(|query| _ = query.queries[0].set_query_type(RecordType::AXFR), b""), 5);
    assert_eq!(rcode_after(|query| _ = query.queries[0].set_query_class(3.into()), b""), 5);
    assert_eq!(rcode_after(|query| _ = query.edns.as_mut().unwrap().set_version(1), b""), 16);
}
