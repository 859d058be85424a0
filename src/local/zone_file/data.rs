//! The names and the data of a zone file's records.
//!
//! hickory reads the data of most types. The common ones are read here, because it refuses `@` and
//! names with an underscore inside a label, reads `\DDD` wrongly, and ignores surplus words.

use std::str::FromStr;

use hickory_proto::rr::rdata::{CNAME, MX, NS, PTR, SOA, SRV, TXT};
use hickory_proto::rr::{RData, RecordType};
use hickory_proto::serialize::binary::{BinDecoder, Restrict};
use hickory_proto::serialize::txt::{Parser, parse_ttl};

use crate::config::error::{excerpt, expected};
use crate::wire::{Name, Type};

/// Reads a name. One without a last dot is relative to `origin`.
pub fn name(word: &str, origin: &Name) -> Result<Name, String> {
    if word == "@" {
        return Ok(origin.clone());
    }
    if word.starts_with('#') || word.starts_with("//") {
        return Err(expected("a name (a comment starts with ;)", word));
    }
    if !word.is_ascii() {
        return Err(expected("a name in ASCII (the xn-- form of an international one)", word));
    }
    let is_plain = word.chars().all(|c| c.is_ascii_alphanumeric() || "-_.*/+".contains(c));
    let backslashes = |rest: &str| rest.chars().rev().take_while(|&c| c == '\\').count();
    let is_absolute = word.strip_suffix('.').is_some_and(|rest| backslashes(rest) % 2 == 0);
    let full = match is_absolute || origin.labels().next().is_none() {
        true => word.to_owned(),
        false => format!("{word}.{origin}"),
    };
    let name = full.parse().ok().filter(|_| is_plain || word.contains('\\'));
    name.ok_or_else(|| expected("a domain name", word))
}

/// Reads the `words` that follow a record's type.
pub fn parse(rtype: Type, words: &[String], origin: &Name) -> Result<RData, String> {
    let known = RecordType::from(rtype.0);
    let is_signature = matches!(rtype, Type::RRSIG | Type::NSEC | Type::NSEC3);
    let is_not_data = matches!(rtype, Type(0 | 128..=255) | Type::OPT);
    if is_signature || is_not_data || rtype == Type::DNAME || known == RecordType::ANAME {
        return Err(format!("{rtype} records cannot be served locally"));
    }
    let target = |word| name(word, origin).map(|name| name.to_hickory());
    let number = |word| value::<u16>(word, "a number up to 65535");
    let words: Vec<_> = words.iter().map(String::as_str).collect();
    Ok(match (known, words.as_slice()) {
        (_, [r"\#", length, hex @ ..]) => generic(known, number(length)?, &hex.concat())?,
        (RecordType::A, [address]) => RData::A(value(address, "an IPv4 address")?),
        (RecordType::AAAA, [address]) => RData::AAAA(value(address, "an IPv6 address")?),
        (RecordType::CNAME, [name]) => RData::CNAME(CNAME(target(name)?)),
        (RecordType::NS, [name]) => RData::NS(NS(target(name)?)),
        (RecordType::PTR, [name]) => RData::PTR(PTR(target(name)?)),
        (RecordType::MX, [preference, name]) => {
            RData::MX(MX::new(number(preference)?, target(name)?))
        }
        (RecordType::SRV, [priority, weight, port, name]) => {
            RData::SRV(SRV::new(number(priority)?, number(weight)?, number(port)?, target(name)?))
        }
        (RecordType::SOA, [server, mailbox, serial, refresh, retry, expire, minimum]) => {
            RData::SOA(SOA::new(
                target(server)?,
                target(mailbox)?,
                value(serial, "a serial number")?,
                seconds(refresh)?,
                seconds(retry)?,
                seconds(expire)?,
                seconds(minimum)?.cast_unsigned(),
            ))
        }
        (RecordType::TXT, [_, ..]) => {
            let strings = words.iter().map(|word| string(word)).collect::<Result<Vec<_>, _>>()?;
            RData::TXT(TXT::try_new(strings.into_iter()).map_err(|error| error.to_string())?)
        }
        _ => match form(known) {
            Some(form) => return Err(expected(&format!("{form} after {rtype}"), &words.join(" "))),
            None => by_hickory(rtype, &words.join(" "), origin)?,
        },
    })
}

/// What follows each of the types that are read here.
fn form(rtype: RecordType) -> Option<&'static str> {
    Some(match rtype {
        RecordType::A | RecordType::AAAA => "one address",
        RecordType::CNAME | RecordType::NS | RecordType::PTR => "one name",
        RecordType::MX => "PREFERENCE NAME",
        RecordType::SRV => "PRIORITY WEIGHT PORT NAME",
        RecordType::SOA => "SERVER MAILBOX SERIAL REFRESH RETRY EXPIRE MINIMUM",
        RecordType::TXT => "text",
        _ => return None,
    })
}

fn by_hickory(rtype: Type, data: &str, origin: &Name) -> Result<RData, String> {
    let unreadable = |cause: &str| {
        format!("cannot read the {rtype} data {:?}: {}", excerpt(data), excerpt(cause))
    };
    if data.split('\\').skip(1).any(|rest| rest.starts_with(char::is_numeric)) {
        return Err(unreadable(r"for \DDD in this type, write the record as \# LENGTH HEX"));
    }
    let parser = Parser::new(format!("@ 0 {rtype} {data}"), None, Some(origin.to_hickory()));
    let (_, sets) = parser.parse().map_err(|error| unreadable(&error.to_string()))?;
    let record = sets.values().flat_map(|set| set.records_without_rrsigs()).next();
    record.map(|record| record.data.clone()).ok_or_else(|| unreadable("it is empty"))
}

/// Reads the form that every type has (RFC 3597 5).
fn generic(rtype: RecordType, length: u16, hex: &str) -> Result<RData, String> {
    let bytes = data_encoding::HEXLOWER_PERMISSIVE.decode(hex.as_bytes()).ok();
    let bytes = bytes.filter(|bytes| bytes.len() == usize::from(length));
    let bytes = bytes.ok_or_else(|| expected(&format!("{length} bytes in hexadecimal"), hex))?;
    RData::read(&mut BinDecoder::new(&bytes), rtype, Restrict::new(length))
        .map_err(|error| format!("the bytes are not {rtype} data: {error}"))
}

/// Reads one string of a TXT record, without its quotes and escapes.
fn string(word: &str) -> Result<Vec<u8>, String> {
    let (mut bytes, mut rest) = (Vec::new(), word.as_bytes());
    if word.starts_with(['\u{201c}', '\u{201d}']) {
        return Err(expected("text in plain quotes, not curly ones", word));
    }
    while let Some(&byte) = rest.split_off_first() {
        match (byte, rest) {
            (b'"', _) => {}
            (b'\\', [b'0'..=b'9', ..]) => {
                let digits = rest.split_off(..3).and_then(|digits| str::from_utf8(digits).ok());
                let byte = digits.and_then(|digits| digits.parse::<u8>().ok());
                bytes.push(byte.ok_or_else(|| expected(r"an escape from \000 to \255", word))?);
            }
            (b'\\', _) => bytes.extend(rest.split_off_first()),
            _ => bytes.push(byte),
        }
    }
    match bytes.len() {
        ..=255 => Ok(bytes),
        _ => {
            Err("a string has more than 255 bytes: split it into several quoted strings".to_owned())
        }
    }
}

fn seconds(word: &str) -> Result<i32, String> {
    let seconds = parse_ttl(word).ok().and_then(|seconds| seconds.try_into().ok());
    seconds.ok_or_else(|| expected("a time such as 300 or 1h", word))
}

fn value<T: FromStr>(word: &str, what: &str) -> Result<T, String> {
    word.parse().map_err(|_| expected(what, word))
}
