//! Writes the answer that a name spells out, and answers other questions as Consul does.

use std::net::Ipv4Addr;
use std::time::Duration;

use crate::names::{A_IN, HEADER, Kind, LABEL, Name, OPT};

/// How large a reply may be.
#[derive(Clone, Copy, PartialEq)]
pub enum Room {
    Advertised,
    Unlimited,
}

/// Fills the empty `reply`, and leaves it empty if `query` is malformed. The services numbered
/// below `wiped` are denied.
pub fn write(
    query: &[u8],
    room: Room,
    wiped: u32,
    now: impl Fn() -> Duration,
    reply: &mut Vec<u8>,
) {
    let Some((head, opt)) = split_after_question(query) else {
        return;
    };
    let (advertised, our_opt) = match *opt {
        [0, 0, 41, high, low, ..] => (u16::from_be_bytes([high, low]), OPT),
        _ => (512, &[][..]),
    };
    // Without EDNS, Consul gives three members over UDP and does not set TC.
    let most = if room == Room::Advertised && our_opt.is_empty() { 3 } else { u8::MAX };

    reply.extend_from_slice(head);
    let (name, type_and_class) = head[HEADER..].split_at(head.len() - HEADER - A_IN.len());
    let wants_a = type_and_class == A_IN;
    let (rcode, mut answers, mut authorities) = match Name::from_wire(name) {
        Some(name) if name.number < wiped => negative(NXDOMAIN, 0, reply),
        Some(name) if name.kind == Kind::Missing => negative(NXDOMAIN, name.kind.ttl(), reply),
        Some(name) if wants_a => (NOERROR, records(name, most, now, reply), 0),
        Some(name) => negative(NOERROR, name.kind.ttl(), reply),
        None => other_name(name, wants_a, reply),
    };

    let mut flags = RESPONSE | query[2];
    if room == Room::Advertised && reply.len() + our_opt.len() > advertised.into() {
        reply.truncate(head.len());
        (answers, authorities, flags) = (0, 0, flags | TRUNCATED);
    }
    reply.extend_from_slice(our_opt);
    let additionals = u8::from(!our_opt.is_empty());
    // dnsmasq caches only what comes from a recursive server.
    reply[2..4].copy_from_slice(&[flags, RECURSION_AVAILABLE | rcode]);
    reply[4..HEADER].copy_from_slice(&[0, 1, 0, answers, 0, authorities, 0, additionals]);
}

/// Whether `query` asks for the A records of one of the benchmark's names, as its clients do.
pub fn is_client_question(query: &[u8]) -> bool {
    let name = split_after_question(query).and_then(|(head, _)| head[HEADER..].strip_suffix(A_IN));
    name.and_then(Name::from_wire).is_some()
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
const NOERROR: u8 = 0;
const NXDOMAIN: u8 = 3;
const REFUSED: u8 = 5;

const APEX: &[u8] = b"\x06consul\0";
/// Consul's own service, which outlives a wipe.
const SENTINEL: &[u8] = b"\x06consul\x07service\x06consul\0";

/// A reply's rcode, and how many records it has as answers and as authority.
type Outcome = (u8, u8, u8);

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

fn other_name(name: &[u8], wants_a: bool, reply: &mut Vec<u8>) -> Outcome {
    match &name.to_ascii_lowercase()[..] {
        SENTINEL if wants_a => {
            record(reply, HEADER, A, 0, &Ipv4Addr::LOCALHOST.octets());
            (NOERROR, 1, 0)
        }
        SENTINEL | APEX => negative(NOERROR, 0, reply),
        name if name.ends_with(APEX) => negative(NXDOMAIN, 0, reply),
        _ => (REFUSED, 0, 0),
    }
}

/// Adds the zone's SOA to a `reply` that ends with a question about a name in the zone.
fn negative(rcode: u8, ttl: u32, reply: &mut Vec<u8>) -> Outcome {
    let apex = reply.len() - A_IN.len() - APEX.len();
    let timers = [1, 3600, 600, 86400, ttl].map(u32::to_be_bytes).concat();
    record(reply, apex, SOA, ttl, &[&pointer(apex)[..], &pointer(apex), &timers].concat());
    (rcode, 0, 1)
}

/// Adds the answer, with `most` members at most, and returns how many records it has.
fn records(name: Name, most: u8, now: impl Fn() -> Duration, reply: &mut Vec<u8>) -> u8 {
    let ttl = name.kind.ttl();
    let domain = HEADER + 1 + LABEL;
    let mut owner = HEADER;
    match name.kind {
        Kind::Dated | Kind::DatedUncached => {
            let address = FIRST_DATE.to_bits() + now().div_duration_f64(TICK) as u32;
            record(reply, owner, A, ttl, &address.to_be_bytes());
            return 1;
        }
        Kind::Alias => {
            let target = [&Kind::Plain.name(name.number).label()[..], &pointer(domain)].concat();
            record(reply, owner, CNAME, ttl, &target);
            owner = reply.len() - target.len();
        }
        Kind::Plain | Kind::Large | Kind::Brief | Kind::Uncached | Kind::Missing => {}
    }
    let members = name.addresses().take(most.into());
    members.for_each(|address| record(reply, owner, A, ttl, &address.octets()));
    name.kind.answers() - name.kind.members().saturating_sub(most)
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
