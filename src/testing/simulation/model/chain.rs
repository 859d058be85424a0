//! A reply, read as the links of a chain.

use std::net::IpAddr;

use hickory_proto::op::{Message, ResponseCode};
use hickory_proto::rr::{Name, RData, RecordType};

use crate::testing::simulation::universe::ZONES;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Question {
    pub name: &'static str,
    pub qtype: RecordType,
    pub dnssec_ok: bool,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Link {
    pub question: Question,
    pub value: Value,
    pub ttl: u32,
}

#[derive(Debug, Clone, PartialEq)]
pub enum Value {
    Alias(&'static str),
    /// Sorted. None at all is an empty answer.
    Addresses(Vec<IpAddr>),
    NoName,
}

impl Question {
    pub fn of(message: &Message) -> Self {
        let (query, edns) = (&message.queries[0], message.edns.as_ref());
        let dnssec_ok = edns.is_some_and(|edns| edns.flags().dnssec_ok);
        Self { name: known(&query.name), qtype: query.query_type, dnssec_ok }
    }
}

impl Value {
    pub fn is_negative(&self) -> bool {
        matches!(self, Self::NoName) || *self == Self::Addresses(Vec::new())
    }
}

/// The links of `reply`, which may end in an alias, or `None` if a record is out of place.
pub fn read(mut question: Question, reply: &Message) -> Option<Vec<Link>> {
    let mut links = Vec::new();
    let mut records = &reply.answers[..];
    while let [first, rest @ ..] = records
        && let RData::CNAME(target) = &first.data
        && known(&first.name) == question.name
    {
        let target = known(target);
        links.push(Link { question, value: Value::Alias(target), ttl: first.ttl });
        (question.name, records) = (target, rest);
    }
    let mut addresses = Vec::new();
    for record in records {
        let belongs = (known(&record.name), record.record_type(), record.ttl)
            == (question.name, question.qtype, records[0].ttl);
        addresses.push(record.data.ip_addr().filter(|_| belongs)?);
    }
    addresses.sort();
    let value = match reply.metadata.response_code {
        ResponseCode::NoError => Value::Addresses(addresses),
        ResponseCode::NXDomain if records.is_empty() => Value::NoName,
        _ => return None,
    };
    let soa = reply.authorities.iter().find(|record| record.record_type() == RecordType::SOA);
    links.extend(records.first().or(soa).map(|record| Link { question, value, ttl: record.ttl }));
    Some(links)
}

/// The same for an upstream's reply, in which records of another type make an empty answer.
pub fn read_upstream(question: Question, reply: &Message) -> Option<Vec<Link>> {
    let mut tidied = reply.clone();
    tidied
        .answers
        .retain(|record| [RecordType::CNAME, question.qtype].contains(&record.record_type()));
    read(question, &tidied)
}

fn known(name: &Name) -> &'static str {
    let mut names = ZONES.iter().flat_map(|zone| zone.names);
    let known = names.find(|known| known.split('.').map(str::as_bytes).eq(name.iter()));
    known.expect("a name of the universe")
}
