//! What a simulated upstream replies.

use std::time::Duration;

use hickory_proto::op::{Edns, Message, OpCode, ResponseCode};
use hickory_proto::rr::rdata::opt::EdnsOption;
use hickory_proto::rr::rdata::{NS, SOA};
use hickory_proto::rr::{Name, RData, Record};

use super::records::Records;
use super::registry::Catalog;
use super::text;

#[derive(Default)]
pub struct Upstream {
    pub records: Records,
    pub health: Health,
    pub delay: Duration,
    /// Each reply takes up to this many milliseconds more, so replies can cross.
    pub spread_ms: u64,
    /// How many of the next queries are lost.
    pub losses: u32,
    pub loss_percent: u64,
    /// A name that it never answers.
    pub ignored: Option<Name>,
    /// Like Consul, it leaves members out of a datagram without setting TC.
    pub cuts: bool,
    /// It sets AD.
    pub validates: bool,
    /// The TTL and the minimum of the SOA under its negative answers.
    pub soa: Option<(u32, u32)>,
    /// Slipped into every answer section.
    pub extras: Vec<Record>,
    pub catalog: Catalog,
    /// Where it denies what it lacks. An alias to anywhere else is left bare.
    pub(super) zones: Vec<Name>,
}

#[derive(Debug, Default, Clone, Copy, PartialEq)]
pub enum Health {
    #[default]
    Healthy,
    Silent,
    /// Its port is closed.
    Unreachable,
    Failing(ResponseCode),
    /// It marks its answers as stale.
    Stale,
    /// Its replies end in the middle of a record.
    Garbled,
    Referring,
    /// It answers FORMERR to EDNS.
    Ancient,
    /// Its replies have the wrong ID.
    Misnumbered,
    /// Its replies are to another question.
    Confused,
    /// It forwards to the resolver.
    Looping,
}

impl Upstream {
    /// The reply, and its bytes.
    pub(super) fn reply(&self, request: &Message, stream: bool) -> (Message, Vec<u8>) {
        let mut reply = Message::response(request.metadata.id, OpCode::Query);
        reply.metadata.authoritative = true;
        reply.queries = request.queries.clone();
        reply.edns = request.edns.as_ref().map(|_| Edns::new());
        match self.health {
            Health::Failing(rcode) => reply.metadata.response_code = rcode,
            Health::Ancient if reply.edns.take().is_some() => {
                reply.metadata.response_code = ResponseCode::FormErr;
            }
            Health::Referring => {
                let server = RData::NS(NS(Name::root()));
                reply.authorities.push(Record::from_rdata(Name::root(), 60, server));
            }
            _ => self.answer(request, &mut reply),
        }
        let stale = EdnsOption::Unknown(text::EDE, text::stale_code(&reply).to_be_bytes().into());
        match (self.health, &mut reply.edns) {
            (Health::Stale, Some(edns)) => edns.options_mut().insert(stale),
            (Health::Misnumbered, _) => reply.metadata.id ^= 1,
            (Health::Confused, _) => reply.queries[0].name = Name::root(),
            _ => {}
        }
        self.fit(reply, if stream { u16::MAX } else { request.max_payload() }.into())
    }

    fn answer(&self, request: &Message, reply: &mut Message) {
        let signed = request.edns.as_ref().is_some_and(|edns| edns.flags().dnssec_ok);
        let (answers, dead_end) = self.records.follow(&request.queries[0], signed);
        reply.answers = [answers, self.extras.clone()].concat();
        reply.metadata.authentic_data = self.validates;
        let is_ours = |name: &Name| self.zones.iter().any(|zone| zone.zone_of(name));
        if let Some(name) = dead_end.filter(is_ours) {
            if self.records.at(&name).is_empty() {
                reply.metadata.response_code = ResponseCode::NXDomain;
            }
            reply.authorities.extend(self.soa.map(|(ttl, minimum)| {
                let soa = SOA::new(Name::root(), Name::root(), 1, 0, 0, 0, minimum);
                Record::from_rdata(Name::root(), ttl, RData::SOA(soa))
            }));
        }
    }

    /// Adds the addresses of SRV targets, and keeps the reply within `room`.
    fn fit(&self, whole: Message, room: usize) -> (Message, Vec<u8>) {
        let with_first = |count| {
            let mut reply = whole.clone();
            reply.answers.truncate(count);
            for answer in &reply.answers {
                if let RData::SRV(srv) = &answer.data {
                    reply.additionals.extend(self.records.addresses(&srv.target).cloned());
                }
            }
            encoded(reply)
        };
        let (reply, packet) = with_first(whole.answers.len());
        if packet.len() <= room {
            return (reply, packet);
        }
        if !self.cuts {
            return encoded(whole.truncate());
        }
        let counts = Vec::from_iter(1..whole.answers.len());
        with_first(counts.partition_point(|&count| with_first(count).1.len() <= room))
    }
}

fn encoded(message: Message) -> (Message, Vec<u8>) {
    let packet = message.to_vec().unwrap();
    (message, packet)
}
