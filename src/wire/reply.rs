//! Writing a reply that fits its client.

use std::fmt::Display;
use std::io::Write;

use smallvec::SmallVec;

use super::records::{Iter, Packed, SRV_TARGET_OFFSET};
use super::{
    ADVERTISED_SIZE, CLASS_IN, DNSSEC_OK, EDE_OPTION, HEADER_LEN, Query, Rcode, Records, Role,
    Type, flag, put_words,
};

/// What to tell a client.
pub struct Reply<'a> {
    pub rcode: Rcode,
    /// Aliases in order, then the records asked for or the negative answer.
    pub chain: &'a [TimedRecords<'a>],
    /// The member that comes first, counting round the set.
    pub turn: u32,
    pub authentic: bool,
    pub note: Option<ExtendedError<'a>>,
}

pub struct TimedRecords<'a> {
    pub records: &'a Records,
    pub ttl: u32,
}

/// An Extended DNS Error (RFC 8914).
#[derive(Clone, Copy)]
pub struct ExtendedError<'a> {
    pub code: u16,
    pub text: &'a dyn Display,
}

impl ExtendedError<'_> {
    pub const OTHER: u16 = 0;
    pub const STALE: u16 = 3;
    pub const CACHED_ERROR: u16 = 13;
    pub const PROHIBITED: u16 = 18;
    pub const STALE_NXDOMAIN: u16 = 19;
    pub const NOT_AUTHORITATIVE: u16 = 20;
    pub const NOT_SUPPORTED: u16 = 21;
    pub const NO_REACHABLE_AUTHORITY: u16 = 22;
    pub const NETWORK_ERROR: u16 = 23;

    const MAX_TEXT_LEN: usize = 80;
}

impl<'a> Reply<'a> {
    pub fn empty(rcode: Rcode, note: Option<ExtendedError<'a>>) -> Self {
        Self { rcode, chain: &[], turn: 0, authentic: false, note }
    }

    /// Appends the reply to `query`, in at most `limit` bytes, which is at least 512.
    pub fn write(&self, query: &Query<'_>, limit: u16, out: &mut Vec<u8>) {
        let start = out.len();
        out.extend_from_slice(&[0; HEADER_LEN]);
        out.extend_from_slice(&query.question);
        let mut opt = Opt::new();
        self.write_opt(query, &mut opt);
        let mut body = Body {
            end: start + usize::from(limit) - opt.len(),
            out,
            start,
            counts: [0; 3],
            last_link_has_members: false,
        };
        let empty = body.out.len();
        let truncated = body.write(self.chain, self.turn).is_none();
        if truncated && !body.last_link_has_members {
            // Aliases that lead nowhere would look like an answer to a client that ignores TC.
            body.out.truncate(empty);
            body.counts = [0; 3];
        }
        let [answers, authorities, additionals] = body.counts;
        out.extend_from_slice(&opt);

        // RFC 6840 5.8: either bit asks for AD.
        let wants_ad = query.flags & flag::AD != 0 || query.dnssec().ok();
        let flags = (flag::QR | flag::RA)
            | query.flags & (flag::OPCODE | flag::RD | flag::CD)
            | if truncated { flag::TC } else { 0 }
            | if wants_ad && self.authentic { flag::AD } else { 0 }
            | self.rcode.0 & flag::RCODE;
        let questions = u16::from(!query.question.is_empty());
        let additionals = additionals + u16::from(!opt.is_empty());
        let header = [query.id, flags, questions, answers, authorities, additionals];
        out[start..start + HEADER_LEN].copy_from_slice(header.map(u16::to_be_bytes).as_flattened());
    }

    fn write_opt(&self, query: &Query<'_>, opt: &mut Opt) {
        const FIXED_LEN: usize = 11;
        const TEXT_START: usize = FIXED_LEN + 6;
        let Some(edns) = query.edns else { return };
        opt.resize(FIXED_LEN, 0);
        if let Some(note) = self.note {
            opt.resize(TEXT_START, 0);
            // Writing to memory cannot fail.
            let _ = write!(opt, "{}", note.text);
            let text = str::from_utf8(&opt[TEXT_START..]).unwrap_or_default();
            let text_len = text.floor_char_boundary(ExtendedError::MAX_TEXT_LEN);
            opt.truncate(TEXT_START + text_len);
            let option = [EDE_OPTION, 2 + text_len as u16, note.code].map(u16::to_be_bytes);
            opt[FIXED_LEN..TEXT_START].copy_from_slice(option.as_flattened());
        }
        let flags = if edns.dnssec_ok { DNSSEC_OK } else { 0 };
        let options_len = (opt.len() - FIXED_LEN) as u16;
        let fixed = [Type::OPT.0, ADVERTISED_SIZE, self.rcode.0 >> 4 << 8, flags, options_len];
        opt[1..FIXED_LEN].copy_from_slice(fixed.map(u16::to_be_bytes).as_flattened());
    }
}

type Opt = SmallVec<[u8; 128]>;

/// The record sections of a reply. Its methods return `None` when a record does not fit.
struct Body<'a> {
    out: &'a mut Vec<u8>,
    /// Where in `out` the message starts, and where its records must end.
    start: usize,
    end: usize,
    counts: [u16; 3],
    last_link_has_members: bool,
}

const ANSWER: usize = 0;
const AUTHORITY: usize = 1;
const ADDITIONAL: usize = 2;

/// A name already in the message, which later records point at if it is within reach.
#[derive(Clone, Copy)]
struct Written<'a> {
    offset: usize,
    name: &'a [u8],
}

impl Written<'_> {
    fn pointer(self) -> Option<[u8; 2]> {
        (self.offset < 0x4000).then(|| (0xc000 | self.offset as u16).to_be_bytes())
    }
}

impl Body<'_> {
    fn write(&mut self, chain: &[TimedRecords<'_>], turn: u32) -> Option<()> {
        let mut owner = Written { offset: HEADER_LEN, name: &[] };
        let mut has_authority = false;
        let mut with_addresses = None;
        for (index, link) in chain.iter().enumerate() {
            let [lead, from_turn, before_turn, rest] = link.records.rotated(turn);
            let pointer = owner.pointer();
            let name = pointer.as_ref().map_or(owner.name, |pointer| pointer);
            for record in lead {
                self.record(ANSWER, record.owner, record, link.ttl)?;
            }
            let (set_offset, set) = (self.offset(), [from_turn, before_turn]);
            let mut has_addresses = false;
            for mut half in set.clone() {
                if let Some(pointer) = pointer {
                    let before = self.counts[ANSWER];
                    let whole = self.ipv4_members(pointer, half.take_ipv4_members(), link.ttl);
                    self.last_link_has_members |= self.counts[ANSWER] > before;
                    whole?;
                }
                for record in half {
                    if record.role == Role::Address {
                        has_addresses = true;
                        continue;
                    }
                    self.record(ANSWER, name, record, link.ttl)?;
                    self.last_link_has_members = index + 1 == chain.len();
                    let offset = self.offset() - record.data.len();
                    owner = Written { offset, name: record.data };
                }
            }
            with_addresses = has_addresses.then_some((set, set_offset, name.len(), link.ttl));
            for record in rest {
                match record.role {
                    Role::Tail => self.record(ANSWER, name, record, link.ttl)?,
                    _ => has_authority = true,
                }
            }
        }
        if has_authority {
            self.authority(chain)?;
        }
        if let Some((set, offset, owner_len, ttl)) = with_addresses {
            let required = self.out.len();
            if self.addresses(set, offset, owner_len, ttl).is_none() {
                // They are optional, so leaving them out does not set TC (RFC 2181 9).
                self.out.truncate(required);
                self.counts[ADDITIONAL] = 0;
            }
        }
        Some(())
    }

    /// Links that came in one reply each hold its proofs, which are written once.
    fn authority(&mut self, chain: &[TimedRecords<'_>]) -> Option<()> {
        let mut written = SmallVec::<[Packed<'_>; 8]>::new();
        for link in chain {
            for record in link.records.iter().filter(|record| record.role == Role::Authority) {
                if !written.contains(&record) {
                    self.record(AUTHORITY, record.owner, record, link.ttl)?;
                    written.push(record);
                }
            }
        }
        Some(())
    }

    /// The addresses of the SRV `set` that was written at `offset`.
    fn addresses(
        &mut self,
        set: [Iter<'_>; 2],
        mut offset: usize,
        owner_len: usize,
        ttl: u32,
    ) -> Option<()> {
        let mut first = None;
        for member in set.into_iter().flat_map(Iter::members) {
            let name = member.record.data.get(SRV_TARGET_OFFSET..)?;
            offset += owner_len + 10 + member.record.data.len();
            let target = Written { offset: offset - name.len(), name };
            let owner = compressed(target, *first.get_or_insert(target));
            for record in member.attached().filter(|record| !record.repeated) {
                self.record(ADDITIONAL, &owner, record, ttl)?;
            }
        }
        Some(())
    }

    fn ipv4_members(&mut self, owner: [u8; 2], members: &[[u8; 9]], ttl: u32) -> Option<()> {
        let words = [
            u16::from_be_bytes(owner),
            Type::A.0,
            CLASS_IN,
            (ttl >> 16) as u16,
            ttl as u16,
            4,
            0,
            0,
        ];
        let mut record = [0; 16];
        record.copy_from_slice(words.map(u16::to_be_bytes).as_flattened());
        let start = self.out.len();
        let fitting = members.len().min(self.end.saturating_sub(start) / record.len());
        self.out.resize(start + fitting * record.len(), 0);
        for (slot, member) in self.out[start..].as_chunks_mut().0.iter_mut().zip(members) {
            *slot = record;
            slot[12..].copy_from_slice(&member[5..]);
        }
        self.counts[ANSWER] += fitting as u16;
        (fitting == members.len()).then_some(())
    }

    fn record(&mut self, section: usize, owner: &[u8], record: Packed<'_>, ttl: u32) -> Option<()> {
        if self.out.len() + owner.len() + 10 + record.data.len() > self.end {
            return None;
        }
        self.out.extend_from_slice(owner);
        let len = record.data.len() as u16;
        put_words(self.out, [record.rtype.0, CLASS_IN, (ttl >> 16) as u16, ttl as u16, len]);
        self.out.extend_from_slice(record.data);
        self.counts[section] += 1;
        Some(())
    }

    fn offset(&self) -> usize {
        self.out.len() - self.start
    }
}

/// `name` as a pointer. Pointers reach only 16 KiB, so later names share their parent with `first`.
fn compressed(name: Written<'_>, first: Written<'_>) -> SmallVec<[u8; 255]> {
    if let Some(pointer) = name.pointer() {
        return SmallVec::from_slice(&pointer);
    }
    let label_len = |name: &[u8]| name.first().map_or(0, |&len| 1 + usize::from(len));
    let (label, first_label) = (label_len(name.name), label_len(first.name));
    let parent = Written { offset: first.offset + first_label, ..first };
    let mut bytes = SmallVec::from_slice(name.name);
    if let (Some(ours @ [_, ..]), Some(pointer)) = (name.name.get(label..), parent.pointer())
        && first.name.get(first_label..) == Some(ours)
    {
        bytes.truncate(label);
        bytes.extend_from_slice(&pointer);
    }
    bytes
}
