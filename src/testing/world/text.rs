//! Names, records and replies as scenarios spell them.

use anyhow::{Context, Result, bail};
use data_encoding::HEXLOWER;
use hickory_proto::op::{Message, ResponseCode};
use hickory_proto::rr::rdata::opt::{EdnsCode, EdnsOption};
use hickory_proto::rr::rdata::{CNAME, NULL, SRV};
use hickory_proto::rr::{Name, RData, Record, RecordType};
use hickory_proto::serialize::binary::{BinDecodable, BinEncodable};
use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, percent_encode};

/// The option code of an Extended DNS Error (RFC 8914).
pub const EDE: u16 = 15;
const ESCAPED: &AsciiSet = &CONTROLS.add(b'.').add(b' ').add(b'%');

/// Any byte may be written as `%2E`.
pub fn name(text: &str) -> Result<Name> {
    let labels = text.split('.').filter(|label| !label.is_empty());
    Ok(Name::from_labels(labels.map(|label| Vec::from_iter(percent_decode_str(label))))?)
}

pub fn record_type(text: &str) -> Result<RecordType> {
    match text.strip_prefix("TYPE") {
        Some(number) => Ok(number.parse::<u16>()?.into()),
        None => text.to_uppercase().parse().with_context(|| format!("{text} is not a type")),
    }
}

/// Reads `NAME TTL TYPE DATA + DATA, NAME TTL TYPE DATA`.
pub fn records(text: &str) -> Result<Vec<Record>> {
    let mut records = Vec::new();
    for set in text.split(',') {
        let [owner, ttl, rtype, members @ ..] = &Vec::from_iter(set.split_whitespace())[..] else {
            bail!("expected NAME TTL TYPE DATA");
        };
        for member in members.split(|word| *word == "+") {
            let data = data(record_type(rtype)?, member)?;
            records.push(Record::from_rdata(name(owner)?, ttl.parse()?, data));
        }
    }
    Ok(records)
}

pub fn of_name(name: &Name) -> String {
    Vec::from_iter(name.iter().map(|label| percent_encode(label, ESCAPED).to_string())).join(".")
}

pub fn of_type(rtype: RecordType) -> String {
    match rtype {
        RecordType::Unknown(number) => format!("TYPE{number}"),
        known => known.to_string(),
    }
}

pub fn of_question(message: &Message) -> String {
    let (query, edns) = (&message.queries[0], message.edns.as_ref());
    let dnssec = if edns.is_some_and(|edns| edns.flags().dnssec_ok) { " +do" } else { "" };
    format!("{} {}{dnssec}", of_name(&query.name), of_type(query.query_type))
}

/// Whatever is remarkable about a reply, then its sections.
pub fn of_reply(reply: &Message) -> String {
    let (header, mut words) = (&reply.metadata, Vec::new());
    match u16::from(header.response_code) {
        0 => {}
        16 => words.push("BADVERS".to_owned()),
        _ => words.push(format!("{:?}", header.response_code).to_uppercase()),
    }
    words.extend(header.truncation.then(|| "tc".to_owned()));
    words.extend(header.authentic_data.then(|| "ad".to_owned()));
    match extended_error(reply) {
        Some(_) if is_stale(reply) => words.push("stale".to_owned()),
        other => words.extend(other.map(|(code, _)| format!("ede {code}"))),
    }
    let mut additionals = reply.additionals.clone();
    additionals.sort();
    let sections = [&reply.answers, &reply.authorities, &additionals].into_iter();
    let sections = sections.filter(|section| !section.is_empty());
    let sections = sections.map(|section| of_section(section, &reply.queries[0].name));
    words.push(Vec::from_iter(sections).join("; "));
    match words.join(" ").trim() {
        "" => "empty".to_owned(),
        text => text.to_owned(),
    }
}

pub fn extended_error(reply: &Message) -> Option<(u16, &[u8])> {
    let EdnsOption::Unknown(_, value) = reply.edns.as_ref()?.option(EdnsCode::from(EDE))? else {
        return None;
    };
    value.split_first_chunk().map(|(code, text)| (u16::from_be_bytes(*code), text))
}

pub fn is_stale(reply: &Message) -> bool {
    extended_error(reply).is_some_and(|(code, _)| code == stale_code(reply))
}

pub fn stale_code(reply: &Message) -> u16 {
    if reply.metadata.response_code == ResponseCode::NXDomain { 19 } else { 3 }
}

/// Hickory leaves these types as bytes: a DNAME's target, or the type that an RRSIG covers.
pub fn opaque(record: &Record, rtype: RecordType) -> Option<&[u8]> {
    match &record.data {
        RData::Unknown { code, rdata } if *code == rtype => Some(&rdata.anything),
        _ => None,
    }
}

fn data(rtype: RecordType, words: &[&str]) -> Result<RData> {
    let opaque = |bytes| RData::Unknown { code: rtype, rdata: NULL::with(bytes) };
    Ok(match (rtype, words) {
        (RecordType::A, [address]) => RData::A(address.parse()?),
        (RecordType::AAAA, [address]) => RData::AAAA(address.parse()?),
        (RecordType::CNAME, [target]) => RData::CNAME(CNAME(name(target)?)),
        (RecordType::SRV, [weight, port, target]) => {
            RData::SRV(SRV::new(1, weight.parse()?, port.parse()?, name(target)?))
        }
        (RecordType::DNAME, [target]) => opaque(name(target)?.to_bytes()?),
        (RecordType::RRSIG, [covered]) => opaque(record_type(covered)?.to_bytes()?),
        (RecordType::Unknown(_), [hex]) => opaque(HEXLOWER.decode(hex.as_bytes())?),
        _ => bail!("{:?} is not the data of a {rtype} record", words.join(" ")),
    })
}

/// An owner is left out while it is the name that the chain has reached. Members are sorted.
fn of_section<'a>(records: &'a [Record], mut reached: &'a Name) -> String {
    let set_of = |record: &Record| (record.name.clone(), record.ttl, record.record_type());
    let mut sets = Vec::new();
    for set in records.chunk_by(|a, b| set_of(a) == set_of(b)) {
        let (owner, ttl, rtype) = set_of(&set[0]);
        let implied = owner == *reached || rtype == RecordType::SOA;
        let owner = if implied { String::new() } else { of_name(&owner) };
        let mut members = Vec::from_iter(set.iter().map(of_data));
        members.sort();
        let text = format!("{owner} {ttl} {} {}", of_type(rtype), members.join(" + "));
        sets.push(text.trim().to_owned());
        if let RData::CNAME(target) = &set[0].data {
            reached = target;
        }
    }
    sets.join(", ")
}

fn of_data(record: &Record) -> String {
    match &record.data {
        RData::CNAME(target) => of_name(target),
        RData::SRV(srv) => format!("{} {} {}", srv.weight, srv.port, of_name(&srv.target)),
        RData::SOA(_) => String::new(),
        RData::Unknown { code, rdata } => match code {
            RecordType::DNAME => of_name(&Name::from_bytes(&rdata.anything).unwrap()),
            RecordType::RRSIG => of_type(RecordType::from_bytes(&rdata.anything).unwrap()),
            _ => HEXLOWER.encode(&rdata.anything),
        },
        other => other.to_string(),
    }
}
