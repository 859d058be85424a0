//! Record types, response codes and extended errors. Any type or code can pass through holdfast.
//! Those that have a name here are the ones that it treats specially.

use std::fmt;
use std::str::FromStr;

use hickory_proto::rr::RecordType;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Type(pub u16);

impl Type {
    pub const A: Self = Self(1);
    pub const NS: Self = Self(2);
    pub const CNAME: Self = Self(5);
    pub const SOA: Self = Self(6);
    pub const PTR: Self = Self(12);
    pub const MINFO: Self = Self(14);
    pub const MX: Self = Self(15);
    pub const TXT: Self = Self(16);
    pub const AAAA: Self = Self(28);
    pub const SRV: Self = Self(33);
    pub const DNAME: Self = Self(39);
    pub const OPT: Self = Self(41);
    pub const DS: Self = Self(43);
    pub const RRSIG: Self = Self(46);
    pub const NSEC: Self = Self(47);
    pub const NSEC3: Self = Self(50);
    pub const TSIG: Self = Self(250);
    pub const IXFR: Self = Self(251);
    pub const AXFR: Self = Self(252);
    pub const ANY: Self = Self(255);

    /// Whether a CNAME sends a question of this type on to its target (RFC 1034 4.3.2).
    pub fn follows_aliases(self) -> bool {
        !matches!(self, Self::CNAME | Self::ANY)
    }

    /// AAAA for A, and A for AAAA.
    pub fn other_family(self) -> Option<Self> {
        match self {
            Self::A => Some(Self::AAAA),
            Self::AAAA => Some(Self::A),
            _ => None,
        }
    }

    pub fn is_transfer(self) -> bool {
        matches!(self, Self::AXFR | Self::IXFR)
    }

    /// Whether records of this type may stand beside a CNAME (RFC 4035 2.5).
    pub fn stands_beside_alias(self) -> bool {
        matches!(self, Self::RRSIG | Self::NSEC)
    }
}

impl fmt::Display for Type {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match RecordType::from(self.0) {
            RecordType::Unknown(_) | RecordType::ZERO => f.pad(&format!("TYPE{}", self.0)),
            known => f.pad(known.into()),
        }
    }
}

impl FromStr for Type {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let upper = text.to_ascii_uppercase();
        let number = match upper.strip_prefix("TYPE") {
            Some(number) => number.parse().ok(),
            None => (1..=u16::MAX).find(|&number| match RecordType::from(number) {
                RecordType::Unknown(_) => false,
                known => <&str>::from(known) == upper,
            }),
        };
        let unknown = || format!("{text:?} is not a record type such as A, SRV or TYPE65280");
        number.map(Self).ok_or_else(unknown)
    }
}

/// A response code, with the upper bits that EDNS adds.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Rcode(pub u16);

impl Rcode {
    pub const NOERROR: Self = Self(0);
    pub const FORMERR: Self = Self(1);
    pub const SERVFAIL: Self = Self(2);
    pub const NXDOMAIN: Self = Self(3);
    pub const NOTIMP: Self = Self(4);
    pub const REFUSED: Self = Self(5);
    pub const BADVERS: Self = Self(16);
}

impl fmt::Display for Rcode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let names = ["NOERROR", "FORMERR", "SERVFAIL", "NXDOMAIN", "NOTIMP", "REFUSED"];
        match names.get(usize::from(self.0)) {
            Some(name) => f.write_str(name),
            None => write!(f, "RCODE{}", self.0),
        }
    }
}

/// Tells a client why it got this reply: an Extended DNS Error (RFC 8914).
#[derive(Clone, Copy)]
pub struct ExtendedError<'a> {
    pub code: u16,
    pub text: &'a dyn fmt::Display,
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
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_type_reads_back_from_its_text() {
        for number in (0..300).chain([32769, 65280, 65305, 65535]) {
            assert_eq!(Type(number).to_string().to_lowercase().parse(), Ok(Type(number)));
        }
        assert!("AAA".parse::<Type>().is_err());
    }
}
