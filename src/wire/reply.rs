//! Writing a reply that fits its client: the header and the OPT record here, the other records in
//! [`sections`].

use std::io::Write;

use smallvec::SmallVec;

use super::codes::{ExtendedError, Rcode, Type};
use super::format::{ADVERTISED_SIZE, DNSSEC_OK, EDE_OPTION, HEADER_LEN, flag, put_words};
use super::query::Query;
use super::sections::{self, TimedRecords, Written};

/// What to tell a client.
pub struct Reply<'a> {
    pub rcode: Rcode,
    /// Aliases in order, then the records asked for or the negative answer.
    pub chain: &'a [TimedRecords<'a>],
    /// Rotates the set: the member at this index, modulo their number, comes first.
    pub turn: u32,
    /// Whether AD is set for a client that asks for it.
    pub authentic: bool,
    /// The answer starts with configured local data.
    pub authoritative: bool,
    pub extended_error: Option<ExtendedError<'a>>,
}

impl<'a> Reply<'a> {
    pub fn empty(rcode: Rcode, extended_error: Option<ExtendedError<'a>>) -> Self {
        Self { rcode, chain: &[], turn: 0, authentic: false, authoritative: false, extended_error }
    }

    /// Appends the reply to `query`, in at most `limit` bytes, which is at least 512.
    pub fn write(&self, query: &Query<'_>, limit: u16, out: &mut Vec<u8>) {
        let start = out.len();
        let end = start + usize::from(limit);
        out.extend_from_slice(&[0; HEADER_LEN]);
        out.extend_from_slice(&query.question);
        let opt_len = match (query.edns, self.extended_error) {
            (None, _) => 0,
            (Some(_), None) => OPT_LEN,
            (Some(_), Some(_)) => OPT_LEN + EXTENDED_ERROR_LEN,
        };
        let Written { counts: [answers, authorities, additionals], truncated } =
            sections::write(self.chain, self.turn, &query.question, [start, end - opt_len], out);
        if let Some(edns) = query.edns {
            self.write_opt(edns.dnssec_ok, end - opt_len - out.len(), out);
        }

        // RFC 6840 5.8: either bit asks for AD.
        let wants_ad = query.flags & flag::AD != 0 || query.dnssec().ok();
        let flags = (flag::QR | flag::RA)
            | query.flags & (flag::OPCODE | flag::RD | flag::CD)
            | if self.authoritative { flag::AA } else { 0 }
            | if truncated { flag::TC } else { 0 }
            | if wants_ad && self.authentic { flag::AD } else { 0 }
            | self.rcode.0 & flag::RCODE;
        let questions = u16::from(!query.question.is_empty());
        let additionals = additionals + u16::from(query.edns.is_some());
        let header = [query.id, flags, questions, answers, authorities, additionals];
        out[start..start + HEADER_LEN].copy_from_slice(header.map(u16::to_be_bytes).as_flattened());
    }

    /// The text of an extended error is left out unless it fits in the `spare` bytes that the
    /// records left, so it never costs the client a record.
    fn write_opt(&self, dnssec_ok: bool, spare: usize, out: &mut Vec<u8>) {
        let flags = if dnssec_ok { DNSSEC_OK } else { 0 };
        out.push(0);
        put_words(out, [Type::OPT.0, ADVERTISED_SIZE, self.rcode.0 >> 4 << 8, flags]);
        let Some(error) = self.extended_error else { return put_words(out, [0]) };
        let mut text = SmallVec::<[u8; 128]>::new();
        // Writing to memory cannot fail.
        let _ = write!(text, "{}", error.text);
        let text = str::from_utf8(&text).unwrap_or_default();
        let len = text.floor_char_boundary(MAX_ERROR_TEXT_LEN);
        let len = if len <= spare { len } else { 0 };
        put_words(out, [(EXTENDED_ERROR_LEN + len) as u16, EDE_OPTION, 2 + len as u16, error.code]);
        out.extend_from_slice(&text.as_bytes()[..len]);
    }
}

/// An OPT record with no options.
const OPT_LEN: usize = 11;
/// The option that holds an extended error, without its text.
const EXTENDED_ERROR_LEN: usize = 6;
const MAX_ERROR_TEXT_LEN: usize = 80;
