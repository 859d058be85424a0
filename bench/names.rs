//! The names that are asked. Each spells out its own answer, so the stand-in upstream needs no
//! table and the load can check any reply.

use std::fmt;
use std::net::Ipv4Addr;
use std::ops::Range;

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

/// `a00001234.service.consul`: the kind's letter, then the number.
#[derive(Clone, Copy)]
pub struct Name {
    pub kind: Kind,
    pub number: u32,
}

#[derive(Clone, Copy, PartialEq, strum::FromRepr)]
#[repr(u8)]
pub enum Kind {
    /// Three addresses for an hour.
    Plain = b'a',
    /// A CNAME to the plain name of the same number.
    Alias = b'c',
    Missing = b'n',
    /// 240 addresses.
    Large = b'f',
    /// Three addresses for a second.
    Brief = b'b',
    /// Three addresses with TTL 0.
    Uncached = b'u',
    /// One address, with TTL 30, that tells when the upstream gave it.
    Dated = b'd',
    /// The same with TTL 0.
    DatedUncached = b'e',
}

pub const HEADER: usize = 12;
pub const DOMAIN: &[u8] = b"\x07service\x06consul\0";
pub const A_IN: &[u8] = &[0, 1, 0, 1];
/// EDNS with room for 4,096 bytes, which a large set needs.
pub const OPT: &[u8] = &[0, 0, 41, 0x10, 0, 0, 0, 0, 0, 0, 0];
pub const LABEL: usize = 9;
pub const QUESTION: Range<usize> = HEADER..HEADER + 1 + LABEL + DOMAIN.len() + A_IN.len();
/// Every query has this length, so one system call can send many.
pub const QUERY_LEN: usize = QUESTION.end + OPT.len();

impl Name {
    /// Reads a name as it stands in a question.
    pub fn from_wire(name: &[u8]) -> Option<Self> {
        let ([_, letter, digits @ ..], domain) = name.split_first_chunk::<{ 1 + LABEL }>()?;
        domain.eq_ignore_ascii_case(DOMAIN).then_some(())?;
        let append = |number, &digit| Some(number * 10 + char::from(digit).to_digit(10)?);
        let kind = Kind::from_repr(letter.to_ascii_lowercase())?;
        Some(Self { kind, number: digits.iter().try_fold(0, append)? })
    }

    /// Asks for this name's A records. The ID is left at 0.
    pub fn query(self) -> [u8; QUERY_LEN] {
        let mut query = [0; QUERY_LEN];
        let mut at = 0;
        for part in [&header(true)[..], &self.label(), DOMAIN, A_IN, OPT] {
            query[at..][..part.len()].copy_from_slice(part);
            at += part.len();
        }
        query
    }

    /// The first label, with its length byte.
    pub fn label(self) -> [u8; 1 + LABEL] {
        let mut label = [LABEL as u8; 1 + LABEL];
        label[1] = self.kind as u8;
        let mut number = self.number;
        for digit in label[2..].iter_mut().rev() {
            *digit = b'0' + (number % 10) as u8;
            number /= 10;
        }
        label
    }

    /// In the range that RFC 2544 sets aside for benchmarks.
    pub fn addresses(self) -> impl Iterator<Item = Ipv4Addr> {
        let block = (self.number % 251) as u8;
        (1..=self.kind.members()).map(move |member| Ipv4Addr::new(198, 18, block, member))
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}.service.consul", self.label()[1..].escape_ascii())
    }
}

impl Kind {
    pub fn ttl(self) -> u32 {
        match self {
            Self::Uncached | Self::DatedUncached => 0,
            Self::Brief => 1,
            Self::Dated => 30,
            Self::Plain | Self::Alias | Self::Missing | Self::Large => 3600,
        }
    }

    pub fn members(self) -> u8 {
        match self {
            Self::Missing => 0,
            Self::Dated | Self::DatedUncached => 1,
            Self::Plain | Self::Alias | Self::Brief | Self::Uncached => 3,
            Self::Large => 240,
        }
    }

    /// The size of the answer section.
    pub fn answers(self) -> u8 {
        self.members() + u8::from(self == Self::Alias)
    }

    pub fn rcode(self) -> u8 {
        if self == Self::Missing { 3 } else { 0 }
    }

    pub fn name(self, number: u32) -> Name {
        Name { kind: self, number }
    }

    pub fn in_order(self, numbers: Range<u32>) -> impl Iterator<Item = Name> + Clone {
        numbers.map(move |number| self.name(number))
    }

    /// Uniform over the first `count`, without end: the worst case for the processor's caches.
    pub fn at_random(self, count: u32) -> impl Iterator<Item = Name> {
        let mut rng = SmallRng::seed_from_u64(rand::random());
        std::iter::repeat_with(move || self.name(rng.random_range(0..count)))
    }

    /// The first `count` by Zipf's law, without end: the nth most popular has a share near 1/n.
    pub fn by_popularity(self, count: u32) -> impl Iterator<Item = Name> {
        // A prime above any count. It scatters the popular names, which would otherwise have been
        // cached one after the other and lie side by side in memory.
        const STRIDE: u64 = 2_654_435_761;
        let mut rng = SmallRng::seed_from_u64(rand::random());
        let log_range = f64::from(count + 1).ln();
        std::iter::repeat_with(move || {
            // A rank whose logarithm is uniform needs no table, which keeps the load cheap.
            let rank = (rng.random::<f64>() * log_range).exp() as u64;
            self.name((rank * STRIDE % u64::from(count)) as u32)
        })
    }
}

/// An EDNS query for the A records of any name.
pub fn query_for(name: &str, recursion_desired: bool) -> Vec<u8> {
    [&header(recursion_desired)[..], &crate::consul::wire_name(name), A_IN, OPT].concat()
}

fn header(recursion_desired: bool) -> [u8; HEADER] {
    [0, 0, recursion_desired.into(), 0, 0, 1, 0, 0, 0, 0, 0, 1]
}
