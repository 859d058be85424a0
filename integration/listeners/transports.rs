//! Taking queries on every transport.

use std::io::{ErrorKind, Write};
use std::net::Shutdown;

use hickory_proto::op::Message;
use hickory_proto::rr::rdata::NULL;
use hickory_proto::rr::{RData, Record, RecordType};

use crate::support::*;

tests![
    every_transport_reaches_every_kind_of_upstream,
    records_that_hickory_cannot_read_pass_through,
    a_slow_query_holds_up_no_other_on_its_connection,
    a_client_that_closes_its_half_still_gets_every_reply,
    a_query_may_arrive_a_byte_at_a_time,
];

fn every_transport_reaches_every_kind_of_upstream() {
    let upstream = Upstream::with_ttl(60);
    for outward in Transport::ALL {
        let holdfast = Setup::forwarding_to(upstream.over(outward)).start();
        for inward in Transport::ALL {
            let reply = holdfast.over(inward).ask(&format!("{inward:?}.test"), A);
            assert_eq!(reply.data(), [ADDRESS], "{inward:?} to {outward:?}");
            assert_eq!(upstream.asked().last().unwrap().transport, outward);
        }
    }
}

fn records_that_hickory_cannot_read_pass_through() {
    const ODD: [(RecordType, &[u8]); 4] = [
        (RecordType::TXT, b""),
        (RecordType::Unknown(42), b""),
        (RecordType::CAA, b"\x00\x00"),
        (RecordType::HTTPS, b"\x00\x01\x00\x00\x03\x00\x09"),
    ];
    let upstream = Upstream::scripted(|asked| {
        let question = &asked.query.queries[0];
        let &(code, data) = ODD.iter().find(|(kind, _)| *kind == question.query_type)?;
        let mut rdata = NULL::new();
        rdata.anything = data.into();
        let data = RData::Unknown { code, rdata };
        Some(asked.answer([Record::from_rdata(question.name.clone(), 60, data)]))
    });
    for transport in Transport::ALL {
        let holdfast = Setup::forwarding_to(upstream.over(transport)).start();
        let mut connection = holdfast.over(transport).connect();
        for (kind, data) in ODD {
            connection.send(&plain_query("odd.test", kind));
            let reply = connection.receive_bytes().unwrap();
            assert!(Message::from_vec(&reply).is_err(), "{kind} over {transport:?} is readable");
            assert!(reply.ends_with(&frame(data)), "{kind} over {transport:?}: {reply:02x?}");
        }
    }
}

fn a_slow_query_holds_up_no_other_on_its_connection() {
    let upstream = Upstream::with_ttl(60);
    let holdfast = Setup::forwarding_to(&upstream).start();
    for transport in Transport::STREAMS {
        let mut connection = holdfast.over(transport).connect();
        connection.send(&query(&format!("silent.{transport:?}.test"), A));
        assert_eq!(connection.ask(&format!("quick.{transport:?}.test"), A).data(), [ADDRESS]);
    }
}

fn a_client_that_closes_its_half_still_gets_every_reply() {
    let upstream = Upstream::with_ttl(60);
    let holdfast = Setup::forwarding_to(&upstream).start();
    let tcp = holdfast.over(Transport::Tcp).tcp().unwrap();
    let mut connection = Connection::stream(tcp.try_clone().unwrap());
    let names = ["a.test", "b.test", "c.test", "silent.test"];
    names.iter().for_each(|name| connection.send(&query(name, A)));
    tcp.shutdown(Shutdown::Write).unwrap();

    let mut answered = names.map(|_| connection.receive().name());
    answered.sort();
    assert_eq!(answered, names);
    assert_eq!(connection.receive_bytes().unwrap_err().kind(), ErrorKind::UnexpectedEof);
}

fn a_query_may_arrive_a_byte_at_a_time() {
    let upstream = Upstream::with_ttl(60);
    let holdfast = Setup::forwarding_to(&upstream).start();
    let mut stream = holdfast.over(Transport::Tcp).stream();
    for byte in frame(&query("web.test", A).to_vec().unwrap()) {
        stream.write_all(&[byte]).unwrap();
        // A round trip, in which the resolver can read the byte by itself.
        holdfast.ask("localhost", A);
    }
    assert_eq!(Connection::stream(stream).receive().data(), [ADDRESS]);
}
