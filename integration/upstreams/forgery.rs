//! Replies that are not the upstream's answer to our question.

use std::collections::HashSet;
use std::net::UdpSocket;

use hickory_proto::op::{Message, MessageType, OpCode};
use hickory_proto::rr::DNSClass;

use crate::support::*;

tests![
    a_reply_that_does_not_match_is_ignored,
    a_reply_from_another_address_is_ignored,
    ids_and_source_ports_are_unpredictable,
];

fn a_reply_that_does_not_match_is_ignored() {
    const MISMATCHES: [fn(&mut Message); 7] = [
        |reply| reply.metadata.id ^= 1,
        |reply| reply.metadata.message_type = MessageType::Query,
        |reply| reply.metadata.op_code = OpCode::Notify,
        |reply| reply.queries[0].name = "other.test.".parse().unwrap(),
        |reply| reply.queries[0].query_type = AAAA,
        |reply| reply.queries[0].query_class = DNSClass::CH,
        |reply| reply.queries.clear(),
    ];
    let upstream = Upstream::scripted(|asked| {
        let forged = MISMATCHES.map(|spoil| {
            let mut reply = forgery(asked);
            spoil(&mut reply);
            reply.to_vec().unwrap()
        });
        forged.into_iter().chain([vec![0xff; 5], genuine(asked)])
    });
    for transport in [Transport::Udp, Transport::Tcp, Transport::Tls] {
        let holdfast = Setup::forwarding_to(upstream.over(transport)).start();
        assert_eq!(holdfast.ask("web.test", A).data(), [ADDRESS], "{transport:?}");
    }
}

fn a_reply_from_another_address_is_ignored() {
    let listeners = Listeners::free();
    let impostors = [free_addr(), ([127, 0, 0, 2], listeners.dns.port()).into()];
    let impostors = impostors.map(|addr| UdpSocket::bind(addr).unwrap());
    let upstream = Upstream::scripted_on(listeners, move |asked| {
        for impostor in &impostors {
            impostor.send_to(&forgery(asked).to_vec().unwrap(), asked.from).unwrap();
        }
        [genuine(asked)]
    });
    let holdfast = Setup::forwarding_to(&upstream).start();
    assert_eq!(holdfast.ask("web.test", A).data(), [ADDRESS]);
}

fn ids_and_source_ports_are_unpredictable() {
    let upstream = Upstream::with_ttl(60);
    let holdfast = Setup::forwarding_to(&upstream).start();
    for index in 0..100 {
        let mut query = query(&format!("n{index}.test"), A);
        query.metadata.id = 7;
        holdfast.over(Transport::Udp).connect().exchange(&query);
    }
    let (ids, ports): (Vec<_>, Vec<_>) =
        upstream.asked().iter().map(|asked| (asked.query.id, asked.from.port())).unzip();
    for values in [ids, ports] {
        // A constant and a counter each have but one step.
        let steps: HashSet<_> = values.windows(2).map(|two| two[1].wrapping_sub(two[0])).collect();
        assert!(steps.len() > 90, "{values:?}");
    }
}

fn genuine(asked: &Asked) -> Vec<u8> {
    asked.answer([record(&format!("web.test 60 A {ADDRESS}"))])
}

fn forgery(asked: &Asked) -> Message {
    answer(&asked.query, [record("web.test 60 A 203.0.113.66")])
}
