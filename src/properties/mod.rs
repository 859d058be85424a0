//! What must hold of our own parsers for any input. The property tests and the fuzz targets both
//! call these, and each panics on a violation. Hickory is the reference for the wire.

#[cfg(test)]
mod compression;
mod rig;
mod shared_cache;
#[cfg(test)]
mod tests;

use std::convert::Infallible;

use hickory_proto::op::{Message, MessageType, OpCode, ResponseCode};
use hickory_proto::rr::{DNSClass, RecordType};

use crate::discovery::kubernetes::objects::{EndpointSlice, Objects, ServiceObject};
use crate::import::{self, Dialect};
use crate::local::LocalData;
use crate::wire::{Dnssec, Name, Query, Question, Request, Type};
use rig::Rig;
pub use shared_cache::{shared_value, with_right_checksums};

/// Any packet from a client gets a well-formed reply that fits it, or none if it is no query.
pub fn query(packet: &[u8]) {
    let reply = Rig::answering(Vec::new()).ask(packet, Some(u16::MAX));
    if packet.len() < 12 || packet[2] & 0x80 != 0 {
        return assert!(reply.is_empty());
    }
    assert!(reply.len() <= 512);
    let reply = Message::from_vec(&reply).expect("our reply is readable");
    assert_eq!(
        (reply.id.to_be_bytes(), reply.message_type),
        ([packet[0], packet[1]], MessageType::Response)
    );
    let Ok(reference) = Message::from_vec(packet) else { return };
    let (ours, rejection) = Query::read(packet).expect("it is a query");
    if rejection.is_none() {
        assert_eq!(reference.op_code, OpCode::Query);
        assert_eq!(reference.queries, reply.queries);
        assert!(reference.queries[0].name().eq_case(reply.queries[0].name()));
        assert_eq!(reference.queries[0].query_class(), DNSClass::IN);
        assert_eq!(reference.edns.is_some(), reply.edns.is_some());
        assert_eq!(reference.max_payload(), ours.udp_size());
        let dnssec_ok = reference.edns.as_ref().is_some_and(|edns| edns.flags().dnssec_ok);
        assert_eq!(Dnssec::new(dnssec_ok, reference.checking_disabled), ours.dnssec());
    }
}

/// Whatever upstream says, the client's reply is well formed, fits, invents no record, and never
/// ends on an alias. The first two bytes, where the ID would be, choose the client.
pub fn reply(upstream: &[u8]) {
    let Some((&[size, options], _)) = upstream.split_first_chunk() else { return };
    let Some(question) = question_in(upstream, Dnssec::new(options & 1 != 0, false)) else {
        return;
    };
    let request = Request { question, edns: true };
    let mut query = Vec::new();
    request.write(0, &mut query);
    let limit = (options & 2 != 0).then_some(512 + u16::from(size));
    let rig = Rig::answering(upstream.to_vec());
    // The second is from the cache, if the first was stored.
    for _ in 0..2 {
        let wire = rig.ask(&query, limit);
        assert!(wire.len() <= limit.unwrap_or(u16::MAX).into());
        let ours = request.read_response(0, &wire).expect("our reply is readable");
        let qtype = request.question.qtype;
        if let Some(last) = ours.answer.iter().rfind(|record| record.rtype != Type::RRSIG)
            && last.rtype == Type::CNAME
            && qtype.follows_aliases()
            && qtype != Type::RRSIG
        {
            let denied = ours.authority.iter().any(|record| record.rtype == Type::SOA);
            assert!(denied || wire[3] & 0xf != 0, "a chain ends on its alias");
        }
        let Ok(reference) = Message::from_vec(upstream) else { continue };
        let ours =
            Message::from_vec(&wire).expect("hickory reads our reply if it reads upstream's");
        assert!(
            ours.answers.is_empty()
                || matches!(ours.response_code, ResponseCode::NoError | ResponseCode::NXDomain)
        );
        let has_dname =
            reference.answers.iter().any(|record| u16::from(record.record_type()) == Type::DNAME.0);
        for record in ours.all_sections() {
            let implied = has_dname && record.record_type() == RecordType::CNAME;
            // Hickory cannot see through the compression in a type that it does not know.
            let opaque = matches!(record.data, hickory_proto::rr::RData::Unknown { .. });
            let given = reference.all_sections().any(|given| {
                given.name == record.name
                    && given.record_type() == record.record_type()
                    && (opaque || given.data == record.data)
            });
            let local = record.name.is_localhost();
            assert!(given || implied || local, "{record:?} is not upstream's");
        }
    }
}

fn question_in(packet: &[u8], dnssec: Dnssec) -> Option<Question> {
    let name: Name = Name::from_wire(packet.get(12..)?)?;
    let qtype = Type(u16::from_be_bytes(*packet.get(12 + name.bytes().len()..)?.first_chunk()?));
    Some(Question { name, qtype, dnssec })
}

/// Any body under a right checksum is refused or loaded, and what is loaded can be served, shown
/// and saved again.
pub fn state_file(body: &[u8]) {
    let file = [body, &crc32fast::hash(body).to_be_bytes()].concat();
    let rig = Rig::answering(Vec::new());
    if rig.restore(&file).is_err() {
        return;
    }
    let mut questions = Vec::new();
    for zone in rig.resolver.routes().zones() {
        let Ok(()) = zone.store.for_each::<Infallible>(|name, entries| {
            entries
                .iter()
                .flat_map(|entry| entry.records.iter())
                .for_each(|record| drop(record.text()));
            questions.extend(entries.iter().map(|entry| entry.question(name)));
            Ok(())
        });
    }
    for question in questions {
        let mut query = Vec::new();
        Request { question, edns: true }.write(0, &mut query);
        assert!(rig.ask(&query, Some(512)).len() <= 512);
    }
    let (saved, entries) = rig.save();
    let again = Rig::answering(Vec::new()).restore(&saved).expect("our own state file loads");
    assert_eq!(again.entries + again.expired, entries);
}

/// Any text is refused, or gives settings that read back the same from their printed form.
pub fn config(text: &str) {
    if let Ok(config) = crate::config::parse(text) {
        let printed = config.to_string();
        let again =
            crate::config::parse(&printed).unwrap_or_else(|error| panic!("{error} in\n{printed}"));
        assert_eq!(again.zones, config.zones);
    }
}

/// Any bytes from an API server are refused or read, with the same result however they are cut into
/// frames, and leave a version that is safe in a URL. The first byte chooses the cuts.
pub fn kubernetes_events(input: &[u8]) {
    fn check<T: serde::de::DeserializeOwned + PartialEq + std::fmt::Debug>(cut: u8, bytes: &[u8]) {
        let read = |frame_len| {
            let mut objects =
                Objects::<T>::from_list(br#"{"metadata":{"resourceVersion":"1"}}"#).unwrap();
            bytes.chunks(frame_len).try_for_each(|frame| objects.feed(frame))?;
            objects.start_stream();
            Ok(objects)
        };
        let whole = read(usize::MAX);
        assert_eq!(whole, read(usize::from(cut) + 1));
        for objects in [whole, Objects::from_list(bytes)].iter().flatten() {
            assert!(objects.version.bytes().all(|byte| byte.is_ascii_alphanumeric()));
        }
    }
    let Some((&cut, bytes)) = input.split_first() else { return };
    check::<ServiceObject>(cut, bytes);
    check::<EndpointSlice>(cut, bytes);
}

/// Any text imports, in every dialect, as a configuration that loads.
pub fn import(text: &str) {
    for dialect in [Dialect::Unbound, Dialect::Dnsmasq, Dialect::Coredns] {
        let imported =
            import::text(dialect, text).expect("what does not carry over is only listed");
        let loaded = crate::config::parse(&imported.config).and_then(|mut config| {
            // The input must not choose a file for us to open.
            config.server.local.hosts_files.clear();
            LocalData::load(&config, &LocalData::default())
        });
        if let Err(error) = loaded {
            panic!("{error} in\n{}", imported.config);
        }
    }
}
