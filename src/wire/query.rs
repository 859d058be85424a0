//! Reading a client's query, without decoding more of it than a reply needs.

use std::borrow::Cow;
use std::fmt;

use super::codes::Type;
use super::format::{CLASS_IN, DNSSEC_OK, flag, take_sized, take_u16};
use super::name::{self, Name};

/// What a reply must take from its query.
#[derive(Debug, Clone)]
pub struct Query<'a> {
    pub(super) id: u16,
    pub(super) flags: u16,
    /// The question section as it was sent. Empty if it could not be read.
    pub question: Cow<'a, [u8]>,
    pub qtype: Type,
    pub(super) edns: Option<Edns>,
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Edns {
    size: u16,
    pub dnssec_ok: bool,
}

/// Why a query is answered without a lookup.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Rejection {
    Malformed,
    Opcode,
    EdnsVersion,
    /// A zone transfer, or a class other than IN.
    Unsupported,
}

impl<'a> Query<'a> {
    /// Gives as much of the query as could be read, and what is wrong with it. Gives `None` for a
    /// packet that must get no reply, because it is itself a reply or has no whole header.
    pub fn read(mut packet: &'a [u8]) -> Option<(Self, Option<Rejection>)> {
        let mut word = || take_u16(&mut packet);
        let (id, flags) = (word()?, word()?);
        let counts = [word()?, word()?, word()?, word()?];
        if flags & flag::QR != 0 {
            return None;
        }
        let mut query =
            Self { id, flags, question: Cow::Borrowed(&[]), qtype: Type(0), edns: None };
        let rejection = match query.read_sections(packet, counts) {
            _ if flags & flag::OPCODE != 0 => Some(Rejection::Opcode),
            Some(checked) => checked.err(),
            None => Some(Rejection::Malformed),
        };
        Some((query, rejection))
    }

    pub fn recursion_desired(&self) -> bool {
        self.flags & flag::RD != 0
    }

    pub fn dnssec(&self) -> Dnssec {
        let dnssec_ok = self.edns.is_some_and(|edns| edns.dnssec_ok);
        Dnssec::new(dnssec_ok, self.flags & flag::CD != 0)
    }

    /// The largest datagram the client can take (RFC 6891 6.2.5).
    pub fn udp_size(&self) -> u16 {
        self.edns.map_or(512, |edns| edns.size.max(512))
    }

    pub fn into_owned(self) -> Query<'static> {
        Query { question: Cow::Owned(self.question.into_owned()), ..self }
    }

    /// Returns `None` if the sections are cut short or cannot be parsed.
    fn read_sections(
        &mut self,
        mut body: &'a [u8],
        [questions, answers, authorities, additionals]: [u16; 4],
    ) -> Option<Result<(), Rejection>> {
        let mut class = None;
        for _ in 0..questions {
            let start = body;
            // A lone question is copied into the reply, so it must not be compressed.
            if questions == 1 {
                name::take(&mut body).map(drop)?
            } else {
                skip_name(&mut body)?
            }
            let (qtype, qclass) = (take_u16(&mut body)?, take_u16(&mut body)?);
            if questions == 1 {
                self.question = Cow::Borrowed(&start[..start.len() - body.len()]);
                (self.qtype, class) = (Type(qtype), Some(qclass));
            }
        }
        let unexpected = u32::from(answers) + u32::from(authorities);
        for _ in 0..unexpected {
            skip_name(&mut body)?;
            body.split_off(..8)?;
            take_sized(&mut body)?;
        }
        for _ in 0..additionals {
            let at_root = body.first() == Some(&0);
            skip_name(&mut body)?;
            let mut word = || take_u16(&mut body);
            let (rtype, size, version, flags) = (word()?, word()?, word()? & 0xff, word()?);
            if Type(rtype) != Type::OPT {
                take_sized(&mut body)?;
                continue;
            }
            // Keep the OPT record before checking it, because a FORMERR about it must carry an OPT
            // record too (RFC 6891 7).
            let dnssec_ok = flags & DNSSEC_OK != 0;
            if self.edns.replace(Edns { size, dnssec_ok }).is_some() || !at_root {
                return None;
            }
            if version > 0 {
                return Some(Err(Rejection::EdnsVersion));
            }
            let mut options = take_sized(&mut body)?;
            while !options.is_empty() {
                take_u16(&mut options)?;
                take_sized(&mut options)?;
            }
        }
        Some(match (class?, self.qtype) {
            _ if !body.is_empty() => Err(Rejection::Malformed),
            (_, qtype) if qtype.is_transfer() => Err(Rejection::Unsupported),
            (_, Type::OPT | Type::TSIG) => Err(Rejection::Malformed),
            _ if unexpected > 0 => Err(Rejection::Malformed),
            (CLASS_IN, _) => Ok(()),
            _ => Err(Rejection::Unsupported),
        })
    }
}

fn skip_name(bytes: &mut &[u8]) -> Option<()> {
    loop {
        match *bytes.split_off_first()? {
            0 => return Some(()),
            len @ ..64 => bytes.split_off(..usize::from(len))?,
            0xc0.. => return bytes.split_off_first().map(drop),
            _ => return None,
        };
    }
}

/// What is cached and refreshed as one.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Question {
    pub name: Name,
    pub qtype: Type,
    pub dnssec: Dnssec,
}

impl fmt::Display for Question {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.name, self.qtype)
    }
}

/// The DO and CD bits, which change what upstream answers.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Dnssec(u8);

impl Dnssec {
    pub fn new(ok: bool, checking_disabled: bool) -> Self {
        Self(u8::from(ok) | u8::from(checking_disabled) << 1)
    }

    pub fn ok(self) -> bool {
        self.0 & 1 != 0
    }

    /// Whether what was fetched with these bits counts for a question with `other`. With CD, upstream
    /// passes on data that failed validation, which only those who also set CD may be given.
    pub fn is_believed_by(self, other: Self) -> bool {
        !self.checking_disabled() || other.checking_disabled()
    }

    pub fn checking_disabled(self) -> bool {
        self.0 & 2 != 0
    }
}
