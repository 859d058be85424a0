//! The two messages of an exchange with an upstream.
//!
//! Hickory decodes the names. Record data stays bytes: `Message::from_vec` refuses a whole reply
//! over one record it finds odd, such as an empty one, and a forwarder must pass those on (RFC 3597).

use hickory_proto::serialize::binary::{BinDecodable, BinDecoder};
use smallvec::SmallVec;

use super::codes::{ExtendedError, Rcode, Type};
use super::format::{ADVERTISED_SIZE, CLASS_IN, DNSSEC_OK, EDE_OPTION, HEADER_LEN};
use super::format::{flag, put_words, take_sized, take_u16};
use super::name::{self, Name};
use super::query::Question;

/// A query of ours. It carries nothing of any client's but the question.
#[derive(Debug, Clone)]
pub struct Request {
    pub question: Question,
    pub edns: bool,
}

/// An upstream's reply to a [`Request`].
#[derive(Debug)]
pub struct Response {
    pub rcode: Rcode,
    /// If set, the sections have only the records that arrived whole.
    pub truncated: bool,
    pub authentic: bool,
    /// Upstream marked it as stale.
    pub stale: bool,
    /// Its size on the wire.
    pub len: usize,
    pub answer: Vec<Record>,
    pub authority: Vec<Record>,
    pub additional: Vec<Record>,
}

/// A record of class IN, with the names in its data uncompressed.
#[derive(Debug, Clone)]
pub struct Record {
    pub owner: Name,
    pub rtype: Type,
    pub ttl: u32,
    pub data: SmallVec<[u8; 32]>,
}

#[derive(Debug, PartialEq)]
pub enum Unusable {
    /// Not a reply to this request, so anyone may have sent it.
    Unrelated,
    /// It has the right ID and question, and cannot be read.
    Garbage,
}

impl Request {
    pub fn write(&self, id: u16, out: &mut Vec<u8>) {
        let Question { name, qtype, dnssec } = &self.question;
        let checking = if dnssec.checking_disabled() { flag::CD } else { 0 };
        // AD asks to be told of authenticity even without DO (RFC 6840 5.7).
        put_words(out, [id, flag::RD | flag::AD | checking, 1, 0, 0, self.edns.into()]);
        out.extend_from_slice(name.bytes());
        put_words(out, [qtype.0, CLASS_IN]);
        if self.edns {
            let flags = if dnssec.ok() { DNSSEC_OK } else { 0 };
            out.push(0);
            put_words(out, [Type::OPT.0, ADVERTISED_SIZE, 0, flags, 0]);
        }
    }

    /// Reads `packet` as the reply to this request as it was sent with `id`.
    pub fn read_response(&self, id: u16, packet: &[u8]) -> Result<Response, Unusable> {
        let (flags, counts, body) = self.recognise(id, packet).ok_or(Unusable::Unrelated)?;
        let mut response = Response {
            rcode: Rcode(flags & flag::RCODE),
            truncated: flags & flag::TC != 0,
            authentic: flags & flag::AD != 0,
            stale: false,
            len: packet.len(),
            answer: Vec::new(),
            authority: Vec::new(),
            additional: Vec::new(),
        };
        if matches!(response.rcode, Rcode::NOERROR | Rcode::NXDOMAIN) && packet.len() >= body.into()
        {
            let decoder = BinDecoder::new(packet).clone(body);
            let whole = response.read_sections(decoder, counts, &self.question.name).is_some();
            if !whole && !response.truncated {
                return Err(Unusable::Garbage);
            }
        }
        Ok(response)
    }

    /// The flags, the record counts and the offset of the records, if `packet` answers this.
    fn recognise(&self, id: u16, mut packet: &[u8]) -> Option<(u16, [u16; 3], u16)> {
        let mut word = || take_u16(&mut packet);
        let (their_id, flags, questions) = (word()?, word()?, word()?);
        let counts = [word()?, word()?, word()?];
        let Question { name, qtype, .. } = &self.question;
        let echoed = match questions {
            // Some servers refuse with a bare header. A forger gains little by that, so it is believed,
            // but an answer or a denial must show which question it is about.
            0 | 1 if questions == 0 || packet.is_empty() => match Rcode(flags & flag::RCODE) {
                Rcode::NOERROR => flags & flag::TC != 0 && counts[0] == 0,
                rcode => rcode != Rcode::NXDOMAIN,
            },
            1 => {
                name::take(&mut packet)?.eq_ignore_ascii_case(name.bytes())
                    && (take_u16(&mut packet)?, take_u16(&mut packet)?) == (qtype.0, CLASS_IN)
            }
            _ => false,
        };
        let body = (HEADER_LEN + name.bytes().len() + 4) as u16;
        (echoed && their_id == id && flags & (flag::QR | flag::OPCODE) == flag::QR)
            .then_some((flags, counts, body))
    }
}

impl Response {
    fn read_sections(
        &mut self,
        mut decoder: BinDecoder<'_>,
        counts: [u16; 3],
        asked: &Name,
    ) -> Option<()> {
        let sections = [&mut self.answer, &mut self.authority, &mut self.additional];
        for (section, count) in sections.into_iter().zip(counts) {
            for _ in 0..count {
                let (record, class) = Record::read(&mut decoder, asked)?;
                if record.rtype == Type::OPT {
                    self.rcode.0 |= (record.ttl >> 24 << 4) as u16;
                    self.stale |= marks_stale(&record.data)?;
                } else if class == CLASS_IN {
                    section.push(record);
                }
            }
        }
        Some(())
    }
}

fn marks_stale(mut options: &[u8]) -> Option<bool> {
    let mut stale = false;
    while !options.is_empty() {
        let (code, mut value) = (take_u16(&mut options)?, take_sized(&mut options)?);
        stale |= code == EDE_OPTION
            && matches!(
                take_u16(&mut value),
                Some(ExtendedError::STALE | ExtendedError::STALE_NXDOMAIN)
            );
    }
    Some(stale)
}

impl Record {
    /// The type that this signs, if it is a signature.
    pub fn covers(&self) -> Option<Type> {
        (self.rtype == Type::RRSIG).then_some(())?;
        take_u16(&mut &self.data[..]).map(Type)
    }

    /// The name that a CNAME, DNAME or SRV record points at.
    pub fn target(&self) -> Option<Name> {
        match self.rtype {
            Type::CNAME | Type::DNAME => Name::from_wire(&self.data),
            Type::SRV => Name::from_wire(self.data.get(super::records::SRV_TARGET_OFFSET..)?),
            _ => None,
        }
    }

    fn read(decoder: &mut BinDecoder<'_>, asked: &Name) -> Option<(Self, u16)> {
        let owner = read_owner(decoder, asked)?;
        let mut fixed = read_bytes(decoder, 10)?;
        let mut word = || take_u16(&mut fixed);
        let (rtype, class) = (Type(word()?), word()?);
        let ttl = u32::from(word()?) << 16 | u32::from(word()?);
        let end = decoder.index() + usize::from(word()?);

        let mut data = SmallVec::new();
        let fields = if class == CLASS_IN { fields(rtype) } else { &[Field::Rest] };
        for field in fields {
            let len = match *field {
                Field::Name => {
                    name::put(&mut data, &read_name(decoder)?);
                    continue;
                }
                Field::Bytes(len) => len,
                Field::Text => 1 + usize::from(decoder.peek()?.unverified()),
                Field::Rest => end.checked_sub(decoder.index())?,
            };
            data.extend_from_slice(read_bytes(decoder, len)?);
        }
        let whole = decoder.index() == end && data.len() <= usize::from(u16::MAX);
        whole.then_some((Self { owner, rtype, ttl, data }, class))
    }
}

/// Nearly every owner is a pointer to the question, or the root of an OPT record. Neither needs decoding.
fn read_owner(decoder: &mut BinDecoder<'_>, asked: &Name) -> Option<Name> {
    let mut ahead = decoder.clone(decoder.index().try_into().ok()?);
    match read_bytes(&mut ahead, 2)? {
        [0, _] => Name::from_wire(read_bytes(decoder, 1)?),
        &[0xc0, offset] if usize::from(offset) == HEADER_LEN => {
            read_bytes(decoder, 2).map(|_| asked.clone())
        }
        _ => Some(Name::from(&read_name(decoder)?)),
    }
}

fn read_name(decoder: &mut BinDecoder<'_>) -> Option<hickory_proto::rr::Name> {
    hickory_proto::rr::Name::read(decoder).ok()
}

fn read_bytes<'a>(decoder: &mut BinDecoder<'a>, len: usize) -> Option<&'a [u8]> {
    Some(decoder.read_slice(len).ok()?.unverified())
}

enum Field {
    Name,
    Bytes(usize),
    Text,
    Rest,
}

/// The layout of the types whose names may arrive compressed (RFC 3597 4), and of addresses.
fn fields(rtype: Type) -> &'static [Field] {
    use Field::{Bytes, Name, Rest, Text};
    use hickory_proto::rr::RecordType as Known;
    match (rtype.0.into(), rtype.0) {
        (Known::A, _) => &[Bytes(4)],
        (Known::AAAA, _) => &[Bytes(16)],
        // MD, MF, MB, MG, MR, DNAME
        (Known::NS | Known::CNAME | Known::PTR, _) | (_, 3 | 4 | 7..=9 | 39) => &[Name],
        (Known::SOA, _) => &[Name, Name, Bytes(20)],
        // AFSDB, RT, KX
        (Known::MX, _) | (_, 18 | 21 | 36) => &[Bytes(2), Name],
        (Known::SRV, _) => &[Bytes(6), Name],
        (Known::NAPTR, _) => &[Bytes(4), Text, Text, Text, Name],
        (Known::SIG, _) => &[Bytes(18), Name, Rest],
        // MINFO, RP
        (_, 14 | 17) => &[Name, Name],
        // PX
        (_, 26) => &[Bytes(2), Name, Name],
        // NXT
        (_, 30) => &[Name, Rest],
        _ => &[Rest],
    }
}
