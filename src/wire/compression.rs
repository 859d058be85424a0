//! Name compression (RFC 1035 4.1.4): a name ends in a pointer to its longest suffix that the
//! message already has.
//!
//! The work is bounded by the size of the message. A search that finds nothing is followed by a
//! label written out, and one search costs a scan of a short list and a hash lookup.

use foldhash::HashMap;
use smallvec::SmallVec;

use super::format::HEADER_LEN;

/// The names in one message that later names can point at.
///
/// Each name is given uncompressed, and its letters may be in any case.
pub(super) struct NameTable<'a> {
    /// Most pointers lead into the question, so it is searched as it is, with nothing to set up.
    question: &'a [u8],
    /// The first suffixes that were written. Ordinary replies have no more, and allocate nothing.
    listed: SmallVec<[(&'a [u8], Suffix); MAX_LISTED]>,
    /// The others, which are found only by their exact bytes.
    hashed: Option<HashMap<&'a [u8], Suffix>>,
    /// Whether [`Case::Ignore`] would have made some name shorter.
    pub case_cost_bytes: bool,
}

const MAX_LISTED: usize = 32;

/// Whether a name may point at one that differs from it in the case of its letters.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Case {
    Keep,
    Ignore,
}

/// Two bytes that stand for the name at an offset.
pub(super) type Pointer = [u8; 2];

/// A pointer has 14 bits, so it reaches only the first 16 KiB of a message.
pub(super) fn pointer_to(offset: usize) -> Option<Pointer> {
    (offset < 0x4000).then(|| (0xc000 | offset as u16).to_be_bytes())
}

#[derive(Clone, Copy)]
struct Suffix {
    pointer: Pointer,
    /// False if the message spells it in another case, as it may after [`Case::Ignore`].
    same_case: bool,
}

impl<'a> NameTable<'a> {
    pub fn new(question: &'a [u8]) -> Self {
        Self { question, listed: SmallVec::new(), hashed: None, case_cost_bytes: false }
    }

    /// Appends `name` to `out`, where it is at `offset` of the message. Returns a pointer to the
    /// whole name, if one can reach it.
    pub fn write(
        &mut self,
        name: &'a [u8],
        case: Case,
        offset: usize,
        out: &mut Vec<u8>,
    ) -> Option<Pointer> {
        let found = suffixes(name).find_map(|suffix| Some((suffix, self.find(suffix, case)?)));
        let Some((suffix, Suffix { pointer, same_case })) = found else {
            out.extend_from_slice(name);
            self.add(name, offset);
            // The root alone is shorter than a pointer.
            return pointer_to(offset).filter(|_| name.len() > 1);
        };
        let labels = &name[..name.len() - suffix.len()];
        out.extend_from_slice(labels);
        out.extend_from_slice(&pointer);
        self.add_labels(name, labels.len(), offset, same_case);
        if labels.is_empty() { Some(pointer) } else { pointer_to(offset) }
    }

    /// Lets later names point into `name`, which stands uncompressed at `offset`.
    pub fn add(&mut self, name: &'a [u8], offset: usize) {
        self.add_labels(name, name.len(), offset, true);
    }

    /// Adds the suffixes that start in the first `len` bytes of `name`.
    fn add_labels(&mut self, name: &'a [u8], len: usize, offset: usize, same_case: bool) {
        for bytes in suffixes(name) {
            let start = name.len() - bytes.len();
            let Some(pointer) = pointer_to(offset + start).filter(|_| start < len) else { return };
            let suffix = Suffix { pointer, same_case };
            if self.listed.len() < MAX_LISTED {
                self.listed.push((bytes, suffix));
            } else {
                self.hashed.get_or_insert_default().insert(bytes, suffix);
            }
        }
    }

    fn find(&mut self, wanted: &[u8], case: Case) -> Option<Suffix> {
        let mut accept = |bytes: &[u8], suffix: Suffix| {
            let same_case = suffix.same_case && bytes == wanted;
            if !same_case && !bytes.eq_ignore_ascii_case(wanted) {
                return None;
            }
            let usable = same_case || case == Case::Ignore;
            self.case_cost_bytes |= !usable;
            usable.then_some(Suffix { same_case, ..suffix })
        };
        let as_long = |bytes: &[u8]| bytes.len() == wanted.len();
        suffixes(self.question)
            .find(|bytes| as_long(bytes))
            .and_then(|bytes| {
                let pointer = pointer_to(HEADER_LEN + self.question.len() - bytes.len())?;
                accept(bytes, Suffix { pointer, same_case: true })
            })
            .or_else(|| {
                let mut candidates = self.listed.iter().filter(|(bytes, _)| as_long(bytes));
                candidates.find_map(|&(bytes, suffix)| accept(bytes, suffix))
            })
            .or_else(|| accept(wanted, *self.hashed.as_ref()?.get(wanted)?))
    }
}

/// `name`, then each of its ancestors but the root.
fn suffixes(mut name: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let (suffix, len) = (name, *name.first().filter(|&&len| len > 0)?);
        name = name.get(1 + usize::from(len)..)?;
        Some(suffix)
    })
}
