//! The records of one cache entry, packed so that a reply is written without decoding them.
//!
//! Each record is its [`Role`] (one byte), its owner if the role has one, then its type, data
//! length and data as on the wire, with no name compressed. State files store these bytes.

use std::net::IpAddr;

use foldhash::HashSet;
use hickory_proto::rr::RData;
use hickory_proto::serialize::binary::{BinDecoder, Restrict};
use smallvec::SmallVec;
use strum::FromRepr;

use super::codes::Type;
use super::format::{put_words, take_sized, take_u16};
use super::name::{self, Name, NameRef};

/// Where a record goes in a reply. Records are packed in this order, each address after its SRV.
#[derive(Debug, Clone, Copy, PartialEq, PartialOrd, FromRepr)]
#[repr(u8)]
pub enum Role {
    /// A DNAME or its signature, ahead of the CNAME it implies. Has an owner.
    Lead = 0,
    /// One of the RRset that rotates.
    Member = 1,
    /// An address, or its signature, of the target of the SRV member before it.
    Address = 2,
    /// Any other answer at the entry's name, such as a signature.
    Tail = 3,
    /// An SOA or a proof of absence. Has an owner.
    Authority = 4,
}

impl Role {
    fn has_owner(self) -> bool {
        matches!(self, Self::Lead | Self::Authority)
    }
}

/// The packed records of one entry. Up to three IPv4 addresses, or a short alias, need no
/// allocation of their own.
#[derive(Debug, Default, PartialEq)]
pub struct Records(SmallVec<[u8; 32]>);

impl Clone for Records {
    /// A derived `clone` would waste memory: `SmallVec` rounds its capacity up to a power of two.
    fn clone(&self) -> Self {
        Self(SmallVec::from_slice(&self.0))
    }
}

/// One record of [`Records`].
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Packed<'a> {
    pub role: Role,
    /// Empty where the role implies it.
    pub owner: &'a [u8],
    pub rtype: Type,
    pub data: &'a [u8],
    /// Set on an address if an earlier member has the same target. A reply gives it only once.
    pub repeated: bool,
}

/// A member of the RRset, with the addresses that travel with it.
#[derive(Debug, Clone)]
pub struct Member<'a> {
    pub record: Packed<'a>,
    after: Iter<'a>,
}

/// The bit of a record's first byte that stores [`Packed::repeated`].
const REPEATED: u8 = 0x80;
/// Priority, weight and port come before an SRV record's target.
pub(super) const SRV_TARGET_OFFSET: usize = 6;

impl Records {
    /// Checks bytes that came from [`Self::bytes`] by way of a file.
    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let mut records = Iter(bytes);
        let mut last = Role::Lead;
        while !records.0.is_empty() {
            let role = match records.next()?.role {
                Role::Address if last == Role::Member => last,
                Role::Address => return None,
                other => other,
            };
            last = (last <= role).then_some(role)?;
        }
        Some(Self(SmallVec::from_slice(bytes)))
    }

    pub fn bytes(&self) -> &[u8] {
        &self.0
    }

    pub fn iter(&self) -> Iter<'_> {
        Iter(&self.0)
    }

    pub fn members(&self) -> impl Iterator<Item = Member<'_>> {
        self.iter().members()
    }

    /// The data of the first member: for an alias, its target.
    pub fn first(&self) -> &[u8] {
        self.members().next().map_or(&[], |first| first.record.data)
    }

    pub fn is_signed(&self) -> bool {
        self.iter().any(|record| record.rtype == Type::RRSIG)
    }

    /// About how many bytes these records take in a message.
    pub fn wire_size(&self) -> usize {
        let size = |record: Packed<'_>| record.owner.len() + 12 + record.data.len();
        self.iter().map(size).sum()
    }

    /// The same answer to `qtype` for a client that did not set DO (RFC 4035 3.2.1).
    pub fn without_signatures(&self, qtype: Type) -> Self {
        let mut kept = RecordsBuilder::default();
        let is_asked = |record: &Packed<'_>| record.role == Role::Member && record.rtype == qtype;
        let is_dnssec =
            |record: &Packed<'_>| matches!(record.rtype, Type::RRSIG | Type::NSEC | Type::NSEC3);
        self.iter().filter(|it| is_asked(it) || !is_dnssec(it)).for_each(|it| kept.push_packed(it));
        kept.finish()
    }

    /// The same records with only the members that `keep` accepts.
    pub fn retain_members(&self, keep: impl Fn(&Member<'_>) -> bool) -> Self {
        let mut kept = RecordsBuilder::default();
        let (mut records, mut keeping) = (self.iter(), true);
        while let Some(record) = records.next() {
            let after = records.clone();
            keeping = match record.role {
                Role::Member => keep(&Member { record, after }),
                Role::Address => keeping,
                _ => true,
            };
            if keeping {
                kept.push_packed(record);
            }
        }
        kept.finish()
    }

    /// Splits the records into four runs, in the order of a reply: the DNAME and its signatures,
    /// the members from the one that `turn` picks to the last, the members before it, and the rest.
    pub(super) fn rotated(&self, turn: u32) -> [Iter<'_>; 4] {
        let mut rest = self.iter();
        let addresses = rest.take_ipv4_members();
        if !addresses.is_empty() && rest.clone().next().is_none_or(|next| next.role > Role::Address)
        {
            let (before, from_first) = addresses.split_at(pick(turn, addresses.len()));
            return [&[], from_first.as_flattened(), before.as_flattened(), rest.0].map(Iter);
        }
        let (mut records, mut members) = (self.iter(), 0);
        let (mut start, mut end) = (0, 0);
        while let Some(record) = records.next() {
            let offset = self.0.len() - records.0.len();
            match record.role {
                Role::Lead => start = offset,
                Role::Member => members += 1,
                Role::Address => {}
                Role::Tail | Role::Authority => break,
            }
            end = offset;
        }
        let set = &self.0[start..end];
        let first = pick(turn, members);
        let mut from_first = Iter(set);
        let mut passed = 0;
        while let Some(&role) = from_first.0.first() {
            passed += usize::from(role == Role::Member as u8);
            if passed > first || from_first.next().is_none() {
                break;
            }
        }
        let before = &set[..set.len() - from_first.0.len()];
        [&self.0[..start], from_first.0, before, &self.0[end..]].map(Iter)
    }
}

fn pick(turn: u32, count: usize) -> usize {
    (turn as usize).checked_rem(count).unwrap_or(0)
}

impl<'a> Member<'a> {
    /// Its own address, or those of its SRV target.
    pub fn addresses(&self) -> impl Iterator<Item = IpAddr> + use<'a> {
        let records = std::iter::once(self.record).chain(self.attached());
        records.filter_map(|record| match record.rtype {
            Type::A => <[u8; 4]>::try_from(record.data).ok().map(IpAddr::from),
            Type::AAAA => <[u8; 16]>::try_from(record.data).ok().map(IpAddr::from),
            _ => None,
        })
    }

    pub fn srv(&self) -> Option<Srv> {
        let mut data = self.record.data;
        (self.record.rtype == Type::SRV).then_some(())?;
        take_u16(&mut data)?;
        Some(Srv {
            weight: take_u16(&mut data)?,
            port: take_u16(&mut data)?,
            target: Name::from_wire(data)?,
        })
    }

    pub(super) fn attached(&self) -> impl Iterator<Item = Packed<'a>> + use<'a> {
        self.after.clone().take_while(|record| record.role == Role::Address)
    }
}

pub struct Srv {
    pub weight: u16,
    pub port: u16,
    pub target: Name,
}

impl Packed<'_> {
    /// The data as a zone file has it, in the generic form (RFC 3597 5) if it is not plain text.
    pub fn text(&self) -> String {
        let len = Restrict::new(self.data.len() as u16);
        let text = match RData::read(&mut BinDecoder::new(self.data), self.rtype.0.into(), len) {
            Ok(RData::Unknown { .. } | RData::NULL(_)) | Err(_) => None,
            Ok(data) => {
                // Unlike `to_string`, this does not panic when hickory declines to print something.
                let mut text = String::new();
                std::fmt::write(&mut text, format_args!("{data}")).ok().map(|()| text)
            }
        };
        text.filter(|text| !text.contains(char::is_control)).unwrap_or_else(|| {
            format!(r"\# {} {}", self.data.len(), data_encoding::HEXLOWER.encode(self.data))
        })
    }
}

#[derive(Debug, Clone)]
pub struct Iter<'a>(&'a [u8]);

impl<'a> Iter<'a> {
    /// Takes the A members that come next, each with its address in its last four bytes. Large
    /// sets are nearly always these, and their fixed size spares a walk from record to record.
    pub(super) fn take_ipv4_members(&mut self) -> &'a [[u8; 9]] {
        const HEAD: [u8; 5] = [Role::Member as u8, 0, Type::A.0 as u8, 0, 4];
        let (records, _) = self.0.as_chunks();
        let members = &records[..records.iter().take_while(|record| record[..5] == HEAD).count()];
        self.0 = &self.0[size_of_val(members)..];
        members
    }

    pub(super) fn members(mut self) -> impl Iterator<Item = Member<'a>> {
        std::iter::from_fn(move || {
            let record = self.find(|record| record.role == Role::Member)?;
            let after = self.clone();
            Some(Member { record, after })
        })
    }
}

impl<'a> Iterator for Iter<'a> {
    type Item = Packed<'a>;

    #[inline]
    fn next(&mut self) -> Option<Packed<'a>> {
        let tag = *self.0.split_off_first()?;
        let role = Role::from_repr(tag & !REPEATED)?;
        Some(Packed {
            role,
            owner: if role.has_owner() { name::take(&mut self.0)? } else { &[] },
            rtype: Type(take_u16(&mut self.0)?),
            data: take_sized(&mut self.0)?,
            repeated: tag & REPEATED != 0,
        })
    }
}

/// Packs records, which must come in the order of their roles.
#[derive(Default)]
pub struct RecordsBuilder {
    bytes: Vec<u8>,
    targets: HashSet<Name>,
    target_repeats: bool,
}

impl RecordsBuilder {
    /// `data` is at most 65,535 bytes, as any that was read from a message is.
    pub fn push(&mut self, role: Role, owner: NameRef<'_>, rtype: Type, data: &[u8]) {
        self.push_packed(Packed {
            role,
            owner: if role.has_owner() { owner.bytes() } else { &[] },
            rtype,
            data,
            repeated: false,
        });
    }

    /// How many bytes are packed so far.
    pub fn len(&self) -> usize {
        self.bytes.len()
    }

    pub fn finish(self) -> Records {
        Records(SmallVec::from_slice(&self.bytes))
    }

    fn push_packed(&mut self, record: Packed<'_>) {
        if (record.role, record.rtype) == (Role::Member, Type::SRV) {
            let target = record.data.get(SRV_TARGET_OFFSET..).and_then(Name::from_wire);
            self.target_repeats = target.is_some_and(|target| !self.targets.insert(target));
        }
        let repeated = record.role == Role::Address && self.target_repeats;
        self.bytes.reserve(128);
        self.bytes.push(record.role as u8 | if repeated { REPEATED } else { 0 });
        self.bytes.extend_from_slice(record.owner);
        put_words(&mut self.bytes, [record.rtype.0, record.data.len() as u16]);
        self.bytes.extend_from_slice(record.data);
    }
}
