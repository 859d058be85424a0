//! Writes the answer that a name spells out.

use std::net::Ipv4Addr;
use std::time::Duration;

use crate::names::{HEADER, Kind, LABEL, Name, OPT};

/// How large a reply may be.
#[derive(Clone, Copy, PartialEq)]
pub enum Room {
    Advertised,
    Unlimited,
}

/// Fills the empty `reply`, and leaves it empty if `query` is malformed. Other names than the
/// benchmark's are refused.
pub fn write(query: &[u8], room: Room, now: impl Fn() -> Duration, reply: &mut Vec<u8>) {
    let Some((head, opt)) = split_after_question(query) else {
        return;
    };
    reply.extend_from_slice(head);
    let name = Name::from_question(&head[HEADER..]);
    let (mut answers, mut authorities) = (0, 0);
    if let Some(name) = name {
        records(name, now, reply);
        (answers, authorities) = (name.kind.answers(), u8::from(name.kind == Kind::Missing));
    }

    let (advertised, our_opt) = match *opt {
        [0, 0, 41, high, low, ..] => (u16::from_be_bytes([high, low]), OPT),
        _ => (512, &[][..]),
    };
    let mut flags = RESPONSE | query[2];
    if room == Room::Advertised && reply.len() + our_opt.len() > advertised.into() {
        reply.truncate(head.len());
        (answers, authorities, flags) = (0, 0, flags | TRUNCATED);
    }
    reply.extend_from_slice(our_opt);
    // dnsmasq caches only what comes from a recursive server.
    let status = RECURSION_AVAILABLE | name.map_or(REFUSED, |name| name.kind.rcode());
    let additionals = u8::from(!our_opt.is_empty());
    reply[2..4].copy_from_slice(&[flags, status]);
    reply[4..HEADER].copy_from_slice(&[0, 1, 0, answers, 0, authorities, 0, additionals]);
}

/// When the upstream gave the address of a dated name, counted from its start.
pub fn date_of(address: Ipv4Addr) -> Duration {
    TICK * (address.to_bits() - FIRST_DATE.to_bits())
}

const FIRST_DATE: Ipv4Addr = Ipv4Addr::new(198, 19, 0, 0);
const TICK: Duration = Duration::from_millis(10);

const RESPONSE: u8 = 0x80;
const TRUNCATED: u8 = 0x02;
const RECURSION_AVAILABLE: u8 = 0x80;
const REFUSED: u8 = 5;

const A: u8 = 1;
const CNAME: u8 = 5;
const SOA: u8 = 6;

fn split_after_question(query: &[u8]) -> Option<(&[u8], &[u8])> {
    let mut at = HEADER;
    while *query.get(at)? != 0 {
        at += 1 + usize::from(query[at]);
    }
    query.split_at_checked(at + 5)
}

fn records(name: Name, now: impl Fn() -> Duration, reply: &mut Vec<u8>) {
    let ttl = name.kind.ttl();
    let domain = HEADER + 1 + LABEL;
    let mut owner = HEADER;
    match name.kind {
        Kind::Dated | Kind::DatedUncached => {
            let address = FIRST_DATE.to_bits() + now().div_duration_f64(TICK) as u32;
            return record(reply, owner, A, ttl, &address.to_be_bytes());
        }
        Kind::Missing => {
            let timers = [1, 3600, 600, 86400, ttl].map(u32::to_be_bytes).concat();
            let data = [&pointer(domain)[..], &pointer(domain), &timers].concat();
            record(reply, domain, SOA, ttl, &data);
        }
        Kind::Alias => {
            let target = [&Kind::Plain.name(name.number).label()[..], &pointer(domain)].concat();
            record(reply, owner, CNAME, ttl, &target);
            owner = reply.len() - target.len();
        }
        Kind::Plain | Kind::Large | Kind::Brief | Kind::Uncached => {}
    }
    name.addresses().for_each(|address| record(reply, owner, A, ttl, &address.octets()));
}

#[inline]
fn record(reply: &mut Vec<u8>, owner: usize, kind: u8, ttl: u32, data: &[u8]) {
    reply.extend_from_slice(&pointer(owner));
    reply.extend_from_slice(&[0, kind, 0, 1]);
    reply.extend_from_slice(&ttl.to_be_bytes());
    reply.extend_from_slice(&(data.len() as u16).to_be_bytes());
    reply.extend_from_slice(data);
}

fn pointer(offset: usize) -> [u8; 2] {
    (0xc000 | offset as u16).to_be_bytes()
}
