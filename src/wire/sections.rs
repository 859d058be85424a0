//! Writing the answer, authority and additional sections of a reply from packed records.

use smallvec::SmallVec;

use super::codes::Type;
use super::compression::{Case, NameTable, Pointer, pointer_to};
use super::format::{CLASS_IN, HEADER_LEN, put_words};
use super::name;
use super::records::{Iter, Packed, Records, Role, SRV_TARGET_OFFSET};

/// One link of a chain, with the TTL that the client is to see.
pub struct TimedRecords<'a> {
    pub records: &'a Records,
    pub ttl: u32,
}

/// What [`write`] wrote.
pub(super) struct Written {
    /// The records in each of the three sections.
    pub counts: [u16; 3],
    pub truncated: bool,
}

/// Appends the records of `chain` to `out`, which ends with the `question` section. The message
/// starts at `start` in `out`, and its records must not go past `end`.
///
/// Names in record data keep the case that upstream gave them, as in BIND, so a client that
/// randomises the case of its question does not find that case in an alias or a host name. Only
/// if the records would not fit do they share a suffix whatever its case, as in Knot and Unbound.
/// Signatures hold either way, since these names are signed in lower case (RFC 4034 6.2).
pub(super) fn write(
    chain: &[TimedRecords<'_>],
    turn: u32,
    question: &[u8],
    [start, end]: [usize; 2],
    out: &mut Vec<u8>,
) -> Written {
    let name = &question[..question.len().saturating_sub(4)];
    let asked = Owner { name, pointer: pointer_to(HEADER_LEN).filter(|_| name.len() > 1) };
    let (empty, mut case) = (out.len(), Case::Keep);
    loop {
        let mut sections = Sections {
            out,
            start,
            end,
            names: NameTable::new(name),
            case,
            counts: [0; 3],
            last_link_has_members: false,
        };
        let truncated = sections.write(chain, turn, asked).is_none();
        if truncated && case == Case::Keep && sections.names.case_cost_bytes {
            case = Case::Ignore;
            sections.out.truncate(empty);
            continue;
        }
        if truncated && !sections.last_link_has_members {
            // Aliases that lead nowhere would look like an answer to a client that ignores TC.
            sections.out.truncate(empty);
            sections.counts = [0; 3];
        }
        return Written { counts: sections.counts, truncated };
    }
}

/// Its methods return `None` when a record does not fit. Nothing is written after that, so it
/// does not matter that `names` may still list the names of that record.
struct Sections<'a, 'out> {
    out: &'out mut Vec<u8>,
    start: usize,
    end: usize,
    names: NameTable<'a>,
    /// For the names in record data. Owners always ignore case.
    case: Case,
    counts: [u16; 3],
    last_link_has_members: bool,
}

const ANSWER: usize = 0;
const AUTHORITY: usize = 1;
const ADDITIONAL: usize = 2;

/// A record's type, class, TTL and data length.
const FIXED_LEN: usize = 10;

/// The owner of a record. Where a pointer to it is already known, that spares a search.
#[derive(Clone, Copy)]
struct Owner<'a> {
    name: &'a [u8],
    pointer: Option<Pointer>,
}

impl<'a> Owner<'a> {
    fn of(record: Packed<'a>) -> Self {
        Self { name: record.owner, pointer: None }
    }
}

impl<'a> Sections<'a, '_> {
    fn write(&mut self, chain: &[TimedRecords<'a>], turn: u32, asked: Owner<'a>) -> Option<()> {
        let mut next_owner = asked;
        let mut has_authority = false;
        let mut with_addresses = None;
        for (index, link) in chain.iter().enumerate() {
            let [lead, from_turn, before_turn, rest] = link.records.rotated(turn);
            let owner = next_owner;
            // A DNAME that an earlier link used too is given only there.
            if let Some(dname) = lead.clone().next()
                && !chain[..index].iter().any(|link| link.records.iter().next() == Some(dname))
            {
                for record in lead {
                    self.record(ANSWER, Owner::of(record), record, link.ttl)?;
                }
            }
            let (set_offset, set) = (self.offset(), [from_turn, before_turn]);
            let mut has_addresses = false;
            for mut half in set.clone() {
                if let Some(pointer) = owner.pointer {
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
                    // Every link but the last is an alias, whose data is the next link's owner.
                    let pointer = self.record(ANSWER, owner, record, link.ttl)?;
                    next_owner = Owner { name: record.data, pointer };
                    self.last_link_has_members = index + 1 == chain.len();
                }
            }
            // The targets' offsets are known only if the owner of each member was a pointer.
            let set_offset = owner.pointer.map(|_| set_offset);
            with_addresses = has_addresses.then_some((set, set_offset, link.ttl));
            for record in rest {
                match record.role {
                    Role::Tail => _ = self.record(ANSWER, owner, record, link.ttl)?,
                    _ => has_authority = true,
                }
            }
        }
        if has_authority {
            self.authority(chain)?;
        }
        if let Some((set, offset, ttl)) = with_addresses {
            let required = self.out.len();
            if self.addresses(set, offset, ttl).is_none() {
                // They are optional, so leaving them out does not set TC (RFC 2181 9).
                self.out.truncate(required);
                self.counts[ADDITIONAL] = 0;
            }
        }
        Some(())
    }

    /// Links that came in one reply each carry its NSEC records, which are written once.
    fn authority(&mut self, chain: &[TimedRecords<'a>]) -> Option<()> {
        let mut written = SmallVec::<[Packed<'_>; 8]>::new();
        for link in chain {
            for record in link.records.iter().filter(|record| record.role == Role::Authority) {
                if !written.contains(&record) {
                    self.record(AUTHORITY, Owner::of(record), record, link.ttl)?;
                    written.push(record);
                }
            }
        }
        Some(())
    }

    /// Writes the addresses of the SRV `set` that is at `offset`. Each points at its target.
    fn addresses(&mut self, set: [Iter<'a>; 2], mut offset: Option<usize>, ttl: u32) -> Option<()> {
        // A target that no pointer reaches can still share a suffix with an earlier one. Smaller
        // sets are spared the cost of listing their targets.
        let some_are_out_of_reach = pointer_to(self.offset()).is_none();
        for member in set.into_iter().flat_map(Iter::members) {
            let data = member.record.data;
            let mut target = Owner { name: data.get(SRV_TARGET_OFFSET..)?, pointer: None };
            if let Some(end) = &mut offset {
                *end += size_of::<Pointer>() + FIXED_LEN + data.len();
                let start = *end - target.name.len();
                target.pointer = pointer_to(start);
                if some_are_out_of_reach {
                    self.names.add(target.name, start);
                }
            }
            for record in member.attached().filter(|record| !record.repeated) {
                self.record(ADDITIONAL, target, record, ttl)?;
            }
        }
        Some(())
    }

    fn ipv4_members(&mut self, owner: Pointer, members: &[[u8; 9]], ttl: u32) -> Option<()> {
        let owner = u16::from_be_bytes(owner);
        let words = [owner, Type::A.0, CLASS_IN, (ttl >> 16) as u16, ttl as u16, 4, 0, 0];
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

    /// Writes a whole record or nothing. Gives a pointer to the last name that it compressed in
    /// the data, if there is one.
    #[inline]
    fn record(
        &mut self,
        section: usize,
        owner: Owner<'a>,
        record: Packed<'a>,
        ttl: u32,
    ) -> Option<Option<Pointer>> {
        let before = self.out.len();
        match owner.pointer {
            Some(pointer) => self.out.extend_from_slice(&pointer),
            None => _ = self.name(owner.name, Case::Ignore),
        }
        put_words(self.out, [record.rtype.0, CLASS_IN, (ttl >> 16) as u16, ttl as u16, 0]);
        let (data_start, mut rest) = (self.out.len(), record.data);
        let pointer = self.names_in_data(record.rtype, &mut rest);
        if self.out.len() + rest.len() > self.end {
            self.out.truncate(before);
            return None;
        }
        self.out.extend_from_slice(rest);
        let len = (self.out.len() - data_start) as u16;
        self.out[data_start - 2..data_start].copy_from_slice(&len.to_be_bytes());
        self.counts[section] += 1;
        Some(pointer)
    }

    /// Takes the part of `data` that can be compressed off its front, and writes it.
    ///
    /// Only the types of RFC 1035 have such a part. A client may not know any other type, and so
    /// could not expand its pointers (RFC 3597 4).
    #[inline]
    fn names_in_data(&mut self, rtype: Type, data: &mut &'a [u8]) -> Option<Pointer> {
        let names = match rtype {
            // The numbers are MD, MF, MB, MG and MR.
            Type::CNAME | Type::NS | Type::PTR | Type(3 | 4 | 7..=9) => 1,
            Type::SOA | Type::MINFO => 2,
            Type::MX => {
                self.out.extend_from_slice(data.split_off(..2)?);
                1
            }
            // These start with a name that stays whole, and that a later one often ends in.
            Type::DNAME | Type::NSEC => {
                self.names.add(name::take(&mut { *data })?, self.offset());
                0
            }
            _ => 0,
        };
        let mut last = None;
        for _ in 0..names {
            last = self.name(name::take(data)?, self.case);
        }
        last
    }

    fn name(&mut self, name: &'a [u8], case: Case) -> Option<Pointer> {
        self.names.write(name, case, self.offset(), self.out)
    }

    fn offset(&self) -> usize {
        self.out.len() - self.start
    }
}
