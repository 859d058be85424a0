//! The double's DNS replies.

use std::net::IpAddr;

use hickory_proto::op::Message;
use hickory_proto::rr::RecordType::{self, A, AAAA, ANY, CNAME, SOA, SRV};
use rand::seq::SliceRandom;

use super::member::Member;
use super::state::State;

const ANSWERS_WITHOUT_EDNS: usize = 3;

impl State {
    pub fn reply(&mut self, query: &[u8], udp: bool) -> Option<Vec<u8>> {
        let message = Message::from_vec(query).ok()?;
        let question = message.queries.first()?;
        self.requests.dns += 1;
        let name = question.name.to_lowercase().to_ascii();
        let labels: Vec<_> = name.split_terminator('.').collect();
        let mut reply = Reply::to(query, question.query_type, self.ttl)?;
        let Some(labels) = labels.strip_suffix(&["consul"]) else {
            return Some(reply.with_rcode(REFUSED));
        };
        let edns = message.edns.is_some();
        let limit = if udp { message.max_payload() } else { u16::MAX }.into();
        let mut members = self.named(labels);
        members.shuffle(&mut rand::rng());
        let rcode = if labels.is_empty() {
            reply.soa(if reply.asked == SOA { ANSWER } else { AUTHORITY });
            NOERROR
        } else if self.servers_down {
            SERVFAIL
        } else {
            let most = if udp && !edns { ANSWERS_WITHOUT_EDNS } else { usize::MAX };
            reply.members(&members[..most.min(members.len())], limit);
            if members.is_empty() { NXDOMAIN } else { NOERROR }
        };
        if edns && !reply.cut && reply.fits(OPT.len(), limit) {
            reply.append(ADDITIONAL, OPT);
        }
        Some(reply.with_rcode(rcode))
    }
}

const NOERROR: u8 = 0;
const SERVFAIL: u8 = 2;
const NXDOMAIN: u8 = 3;
const REFUSED: u8 = 5;

// Where each section's count stands in the header.
const ANSWER: usize = 6;
const AUTHORITY: usize = 8;
const ADDITIONAL: usize = 10;

const QUESTION: usize = 12;
const OPT: &[u8] = &[0, 0, 41, 0x04, 0xd0, 0, 0, 0, 0, 0, 0];

/// Written by hand, because where Consul cuts a reply depends on how it compresses names.
struct Reply {
    wire: Vec<u8>,
    asked: RecordType,
    ttl: u32,
    /// A cut reply loses its OPT record too.
    cut: bool,
}

impl Reply {
    fn to(query: &[u8], asked: RecordType, ttl: u32) -> Option<Self> {
        let mut end = QUESTION;
        while *query.get(end)? != 0 {
            end += 1 + usize::from(query[end]);
        }
        let mut wire = query.get(..end + 5)?.to_vec();
        wire[ANSWER..QUESTION].fill(0);
        Some(Self { wire, asked, ttl, cut: false })
    }

    /// As many members as fit, and no TC for the rest.
    fn members(&mut self, members: &[&Member], limit: usize) {
        let (mut glue, mut glue_len) = (Vec::new(), 0);
        for member in members {
            let tagged = member.lan_ipv6.filter(|_| self.asked != A);
            let (kind, address) =
                match tagged.map_or_else(|| member.address.parse(), |ip| Ok(ip.into())) {
                    Ok(IpAddr::V4(ip)) => (A, ip.octets().to_vec()),
                    Ok(IpAddr::V6(ip)) => (AAAA, ip.octets().to_vec()),
                    Err(_) => (CNAME, wire_name(&member.address)),
                };
            let (answer, extra) = if self.asked == SRV {
                let fields = [1, member.weight, member.port].map(u16::to_be_bytes).concat();
                let (target, extra) = if kind == CNAME {
                    (address, None)
                } else {
                    let node = wire_name(&format!("{}.node.dc1.consul", member.node));
                    let at = self.wire.len() + 12 + fields.len();
                    let owner = if at < 0x4000 { pointer(at) } else { node.clone() };
                    (node, Some(record(&owner, kind, self.ttl, &address)))
                };
                (record(&pointer(QUESTION), SRV, self.ttl, &[fields, target].concat()), extra)
            } else if [kind, ANY].contains(&self.asked) || (kind == CNAME && members.len() == 1) {
                (record(&pointer(QUESTION), kind, self.ttl, &address), None)
            } else {
                continue;
            };
            glue_len += extra.as_ref().map_or(0, Vec::len);
            if !self.fits(answer.len() + glue_len, limit) {
                self.cut = true;
                break;
            }
            self.append(ANSWER, &answer);
            glue.extend(extra);
        }
        glue.iter().for_each(|record| self.append(ADDITIONAL, record));
        if self.count(ANSWER) == 0 {
            self.soa(AUTHORITY);
        }
    }

    fn soa(&mut self, section: usize) {
        // The question ends in the apex, then its type and class.
        let apex = pointer(self.wire.len() - wire_name("consul").len() - 4);
        let timers = [1, 3600, 600, 86400, 0].map(u32::to_be_bytes).concat();
        let data = [b"\x02ns", &apex[..], b"\x0ahostmaster", &apex, &timers].concat();
        self.append(section, &record(&apex, SOA, 0, &data));
    }

    fn fits(&self, more: usize, limit: usize) -> bool {
        self.wire.len() + more <= limit
    }

    fn count(&self, section: usize) -> u16 {
        u16::from_be_bytes([self.wire[section], self.wire[section + 1]])
    }

    fn append(&mut self, section: usize, record: &[u8]) {
        let count = self.count(section) + 1;
        self.wire[section..][..2].copy_from_slice(&count.to_be_bytes());
        self.wire.extend(record);
    }

    fn with_rcode(mut self, rcode: u8) -> Vec<u8> {
        let (response, authoritative) = (0x80, if rcode == REFUSED { 0 } else { 0x04 });
        self.wire[2] |= response | authoritative;
        self.wire[3] = rcode;
        self.wire
    }
}

fn record(owner: &[u8], kind: RecordType, ttl: u32, data: &[u8]) -> Vec<u8> {
    let [kind, class, len] = [kind.into(), 1, data.len() as u16].map(u16::to_be_bytes);
    [owner, &kind, &class, &ttl.to_be_bytes(), &len, data].concat()
}

fn pointer(offset: usize) -> Vec<u8> {
    (0xc000 | offset as u16).to_be_bytes().to_vec()
}

pub fn wire_name(name: &str) -> Vec<u8> {
    let labels = name.split_terminator('.').chain([""]);
    labels.flat_map(|label| [&[label.len() as u8], label.as_bytes()].concat()).collect()
}
