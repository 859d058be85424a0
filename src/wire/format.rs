//! What all DNS messages share: the header's fields, 16-bit words, and the framing of a stream.

/// The media type of DNS over HTTPS (RFC 8484 6).
pub const DNS_MESSAGE: &str = "application/dns-message";

/// The datagram size we ask for, which crosses nearly every path unfragmented (RFC 9715).
pub const ADVERTISED_SIZE: u16 = 1232;

pub(super) const HEADER_LEN: usize = 12;
pub(super) const CLASS_IN: u16 = 1;
/// The option code of an Extended DNS Error (RFC 8914).
pub(super) const EDE_OPTION: u16 = 15;
/// The DO bit, in the low half of an OPT record's TTL.
pub(super) const DNSSEC_OK: u16 = 0x8000;

/// Bits of the header's second word.
pub(super) mod flag {
    pub const QR: u16 = 0x8000;
    pub const OPCODE: u16 = 0x7800;
    pub const AA: u16 = 0x0400;
    pub const TC: u16 = 0x0200;
    pub const RD: u16 = 0x0100;
    pub const RA: u16 = 0x0080;
    pub const AD: u16 = 0x0020;
    pub const CD: u16 = 0x0010;
    pub const RCODE: u16 = 0x000f;
}

/// Takes a big-endian word off the front of `bytes`.
pub(super) fn take_u16(bytes: &mut &[u8]) -> Option<u16> {
    let (word, rest) = bytes.split_first_chunk()?;
    *bytes = rest;
    Some(u16::from_be_bytes(*word))
}

/// Takes a 16-bit length, and that many bytes.
pub(super) fn take_sized<'a>(bytes: &mut &'a [u8]) -> Option<&'a [u8]> {
    let len = take_u16(bytes)?;
    bytes.split_off(..usize::from(len))
}

/// Appends big-endian words.
pub(super) fn put_words<const N: usize>(out: &mut Vec<u8>, words: [u16; N]) {
    out.extend_from_slice(words.map(u16::to_be_bytes).as_flattened());
}

/// A copy of `message` with TC set, for a datagram that was larger than our buffer.
pub fn marked_truncated(message: &[u8]) -> Vec<u8> {
    let mut message = message.to_vec();
    if let Some(flags) = message.get_mut(2) {
        *flags |= (flag::TC >> 8) as u8;
    }
    message
}

/// Takes the first message off a TCP stream's bytes, if all of it is there (RFC 1035 4.2.2).
pub fn take_frame<'a>(stream: &mut &'a [u8]) -> Option<&'a [u8]> {
    let mut rest = *stream;
    let frame = take_sized(&mut rest)?;
    *stream = rest;
    Some(frame)
}

/// Appends what `write` writes as one message of a TCP stream, or nothing if it writes nothing.
pub fn put_frame<T>(out: &mut Vec<u8>, write: impl FnOnce(&mut Vec<u8>) -> T) -> T {
    let start = out.len();
    out.extend_from_slice(&[0, 0]);
    let result = write(out);
    match u16::try_from(out.len() - start - 2) {
        Ok(len @ 1..) => out[start..start + 2].copy_from_slice(&len.to_be_bytes()),
        _ => out.truncate(start),
    }
    result
}
