//! Domain names in uncompressed wire form and lower case, which is how they are compared.

use std::borrow::Borrow;
use std::fmt::{self, Write};
use std::str::FromStr;

use smallvec::SmallVec;

const MAX_LEN: usize = 255;
const MAX_LABEL_LEN: usize = 63;

/// A valid name. Most fit the default storage without an allocation.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Name<S = SmallVec<[u8; 32]>>(S);

/// A borrowed name.
pub type NameRef<'a> = Name<&'a [u8]>;

/// A name that never allocates, for the hit path.
pub type NameBuf = Name<SmallVec<[u8; MAX_LEN]>>;

impl<const N: usize> Name<SmallVec<[u8; N]>> {
    /// The name that `wire` starts with.
    pub fn from_wire(mut wire: &[u8]) -> Option<Self> {
        let mut bytes = SmallVec::from_slice(take(&mut wire)?);
        // Length bytes are under 64, so they are not letters.
        bytes.make_ascii_lowercase();
        Some(Self(bytes))
    }
}

impl<S: AsRef<[u8]>> Name<S> {
    pub fn bytes(&self) -> &[u8] {
        self.0.as_ref()
    }

    pub fn view(&self) -> NameRef<'_> {
        Name(self.bytes())
    }

    pub fn owned(&self) -> Name {
        Name(SmallVec::from_slice(self.bytes()))
    }

    /// This name, then each of its ancestors down to the root.
    pub fn suffixes(&self) -> impl Iterator<Item = NameRef<'_>> {
        std::iter::successors(Some(self.view()), |name| match name.0 {
            [len @ 1..=u8::MAX, rest @ ..] => rest.get(usize::from(*len)..).map(Name),
            _ => None,
        })
    }

    pub fn labels(&self) -> impl Iterator<Item = &[u8]> {
        self.suffixes().filter_map(|name| match name.0 {
            [len @ 1..=u8::MAX, rest @ ..] => rest.get(..usize::from(*len)),
            _ => None,
        })
    }

    /// Whether this is `zone` or a name below it.
    pub fn is_within(&self, zone: NameRef<'_>) -> bool {
        self.bytes().ends_with(zone.0) && self.suffixes().any(|suffix| suffix == zone)
    }

    pub fn to_hickory(&self) -> hickory_proto::rr::Name {
        hickory_proto::rr::Name::from_labels(self.labels())
            .expect("the limits on names are the same")
    }

    /// The name with `label` in front, unless that is too long.
    pub fn child(&self, label: &[u8]) -> Option<Name> {
        Name::from_wire(&[&[label.len().try_into().ok()?], label, self.bytes()].concat())
    }
}

/// Takes an uncompressed name off the front of `wire`, in the case it was written in.
pub(super) fn take<'a>(wire: &mut &'a [u8]) -> Option<&'a [u8]> {
    let mut end = 0;
    while end < MAX_LEN {
        match usize::from(*wire.get(end)?) {
            0 => return wire.split_off(..=end),
            len @ ..=MAX_LABEL_LEN => end += 1 + len,
            _ => return None,
        }
    }
    None
}

/// Appends a decoded name, uncompressed and with its case kept.
pub(super) fn put<const N: usize>(out: &mut SmallVec<[u8; N]>, name: &hickory_proto::rr::Name) {
    for label in name.iter() {
        out.push(label.len() as u8);
        out.extend_from_slice(label);
    }
    out.push(0);
}

impl From<&hickory_proto::rr::Name> for Name {
    fn from(name: &hickory_proto::rr::Name) -> Self {
        let mut bytes = SmallVec::new();
        put(&mut bytes, name);
        bytes.make_ascii_lowercase();
        Self(bytes)
    }
}

impl Borrow<[u8]> for Name {
    fn borrow(&self) -> &[u8] {
        &self.0
    }
}

/// Escaped as in a zone file (RFC 4343 2.1), so that no name can forge a line of a log.
impl<S: AsRef<[u8]>> fmt::Display for Name<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.bytes() == [0] {
            return f.write_char('.');
        }
        for label in self.labels() {
            for &byte in label {
                match byte {
                    b'.' | b'\\' | b'"' => write!(f, "\\{}", char::from(byte))?,
                    b'!'..=b'~' => f.write_char(byte.into())?,
                    _ => write!(f, "\\{byte:03}")?,
                }
            }
            f.write_char('.')?;
        }
        Ok(())
    }
}

impl<S: AsRef<[u8]>> fmt::Debug for Name<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// Reads what `Display` writes; the last dot is optional. Hickory's escapes are octal, so it cannot.
impl FromStr for Name {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        parse(text).ok_or_else(|| format!("{text:?} is not a domain name"))
    }
}

fn parse(text: &str) -> Option<Name> {
    if text == "." {
        return Name::from_wire(&[0]);
    }
    let (mut wire, mut rest) = (Vec::new(), text.as_bytes());
    loop {
        let label = parse_label(&mut rest).filter(|label| !label.is_empty())?;
        wire.push(label.len().try_into().ok()?);
        wire.extend(label);
        if rest.is_empty() {
            wire.push(0);
            return Name::from_wire(&wire);
        }
    }
}

fn parse_label(text: &mut &[u8]) -> Option<Vec<u8>> {
    let mut label = Vec::new();
    loop {
        label.push(match text.split_off_first() {
            None | Some(b'.') => return Some(label),
            Some(b'\\') if text.first()?.is_ascii_digit() => {
                str::from_utf8(text.split_off(..3)?).ok()?.parse().ok()?
            }
            Some(b'\\') => *text.split_off_first()?,
            Some(&byte) => byte,
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn name(text: &str) -> Name {
        text.parse().unwrap()
    }

    #[test]
    fn any_bytes_survive_the_text_form() {
        let odd: Name = Name::from_wire(b"\x06A.\\\n\xff \x06consul\0").unwrap();
        assert_eq!(odd.to_string(), r"a\.\\\010\255\032.consul.");
        assert_eq!(name(&odd.to_string()), odd);
    }

    #[test]
    fn a_zone_ends_at_a_label_boundary() {
        let zone = name("consul");
        assert!(name("Web.CONSUL.").is_within(zone.view()));
        assert!(zone.is_within(name(".").view()));
        assert!(!name(r"x\006consul").is_within(zone.view()));
    }

    #[test]
    fn impossible_names_are_refused() {
        let longest = [63, 63, 63, 61].map(|len| "a".repeat(len)).join(".");
        assert_eq!(name(&longest).bytes().len(), 255);
        for text in ["", "..", "a..b", r"a\999", "a\\", &"a".repeat(64), &(longest + "a")] {
            assert!(text.parse::<Name>().is_err(), "{text}");
        }
    }
}
