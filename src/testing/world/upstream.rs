//! What a simulated upstream replies.

use std::time::Duration;

use hickory_proto::op::{Edns, Message, OpCode, ResponseCode};
use hickory_proto::rr::rdata::opt::EdnsOption;
use hickory_proto::rr::rdata::{NS, SOA};
use hickory_proto::rr::{Name, RData, Record, RecordType};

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
    pub aaaa: AaaaHabit,
    pub tcp: Tcp,
    /// It sets TC and leaves in as many records as fit.
    pub fills_truncated: bool,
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
    /// It answers REFUSED with a header and nothing else.
    Curt,
    /// It answers FORMERR to EDNS.
    Ancient,
    /// Its replies have the wrong ID.
    Misnumbered,
    /// Its replies are to another question.
    Confused,
    /// It forwards to the resolver.
    Looping,
}

/// What it says to AAAA for a name that has only an IPv4 address.
#[derive(Debug, Default, Clone, Copy, PartialEq)]
pub enum AaaaHabit {
    #[default]
    Empty,
    Denies,
    GivesA,
}

#[derive(Debug, Default, Clone, Copy, PartialEq, strum::EnumString)]
#[strum(serialize_all = "kebab-case")]
pub enum Tcp {
    #[default]
    Open,
    Closed,
    /// A firewall drops it.
    Filtered,
    /// Its replies hold no more than 2,000 bytes, and have TC if they are cut.
    Truncating,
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
            Health::Curt => {
                (reply.queries, reply.edns) = (Vec::new(), None);
                reply.metadata.response_code = ResponseCode::Refused;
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
        match (stream, self.tcp) {
            (true, Tcp::Truncating) => self.fit(reply, 2000, true),
            (true, _) => self.fit(reply, u16::MAX.into(), false),
            (false, _) => self.fit(reply, request.max_payload().into(), self.fills_truncated),
        }
    }

    fn answer(&self, request: &Message, reply: &mut Message) {
        let signed = request.edns.as_ref().is_some_and(|edns| edns.flags().dnssec_ok);
        let (answers, dead_end) = self.records.follow(&request.queries[0], signed);
        reply.answers = [answers, self.extras.clone()].concat();
        reply.metadata.authentic_data = self.validates;
        let is_ours = |name: &Name| self.zones.iter().any(|zone| zone.zone_of(name));
        if let Some(name) = dead_end.filter(is_ours) {
            let is_aaaa = request.queries[0].query_type == RecordType::AAAA;
            let habit = if is_aaaa { self.aaaa } else { AaaaHabit::Empty };
            if habit == AaaaHabit::GivesA {
                reply.answers.extend(self.records.addresses(&name).cloned());
            }
            if self.records.at(&name).is_empty() || habit == AaaaHabit::Denies {
                reply.metadata.response_code = ResponseCode::NXDomain;
            }
            reply.authorities.extend(self.soa.map(|(ttl, minimum)| {
                let soa = SOA::new(Name::root(), Name::root(), 1, 0, 0, 0, minimum);
                Record::from_rdata(Name::root(), ttl, RData::SOA(soa))
            }));
        }
    }

    /// Adds the addresses of SRV targets, and keeps the reply within `room`.
    fn fit(&self, whole: Message, room: usize, with_tc: bool) -> (Message, Vec<u8>) {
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
        if !self.cuts && !with_tc {
            return encoded(whole.truncate());
        }
        let counts = Vec::from_iter(1..whole.answers.len());
        let (mut reply, _) =
            with_first(counts.partition_point(|&count| with_first(count).1.len() <= room));
        reply.metadata.truncation = with_tc;
        encoded(reply)
    }
}

fn encoded(message: Message) -> (Message, Vec<u8>) {
    let packet = message.to_vec().unwrap();
    (message, packet)
}
