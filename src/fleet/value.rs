//! The stored form of one name's answers, and the reader that checks it.
//!
//! A value is [`MAGIC`] and a list of items. An item's header has what the server needs to merge
//! it. Its body is a DNS message, so that the code that reads an upstream's reply reads it too.
//! Anyone with access to the server may have written a value, so nothing in it is taken on trust.

use std::hash::BuildHasher;

use bytes::{Buf, BufMut};
use foldhash::quality::FixedState;
use strum::{FromRepr, IntoStaticStr, VariantArray};

use super::server::ServerTime;
use crate::base::clock::Time;
use crate::cache::Entry;
use crate::wire::{Dnssec, Name, NameRef, Query, Question, Rcode, Reply, Request, Response};
use crate::wire::{Role, TimedRecords, Type, Unusable};

/// The last byte is the version. It is in the key too, so two versions never share a value.
pub const MAGIC: &[u8; 4] = b"HFS\x01";
/// The scripts have these two numbers as well.
pub const MAX_VALUE_LEN: usize = 256 << 10;
pub const MAX_ITEMS: usize = 32;
/// The expiry comes first and is outside the checksum, because the server may extend it.
const EXPIRY_LEN: usize = 8;
/// How many microseconds an item may be ahead of the server's clock, to allow for drift.
pub const MAX_LEAD: i64 = 1_000_000;

/// The names of one fleet's keys.
///
/// The braces put them all in one slot of a cluster. A whole batch is then one script on one clock.
#[derive(Clone)]
pub struct Keys(String);

impl Keys {
    pub fn new(prefix: &str) -> Self {
        Self(format!("{prefix}:{{{prefix}}}:1:"))
    }

    pub fn of(&self, zone: &Name, name: NameRef<'_>) -> String {
        format!("{}{zone}:{name}", self.0)
    }

    pub fn epoch(&self) -> String {
        format!("{}epoch", self.0)
    }
}

/// An answer or a flush, ready to be written. Its times are on this host's clock.
#[derive(Debug, Clone)]
pub struct Item {
    pub scope: Scope,
    pub qtype: Type,
    pub confirmed: Time,
    pub expires: Time,
    form: Form,
    digest: u64,
    message: Vec<u8>,
}

/// Which older items an item supersedes. The numbers are part of the format.
#[derive(Debug, Clone, Copy, PartialEq, FromRepr)]
#[repr(u8)]
pub enum Scope {
    /// Those of its own name and type.
    Type = 0,
    /// Those of its own name.
    Name = 1,
    /// Those of its own name and of every name below it.
    Below = 2,
}

#[derive(Debug, Clone, Copy, PartialEq, FromRepr)]
#[repr(u8)]
enum Form {
    Flush = 0,
    Answer = 1,
    AnswerWithDo = 2,
}

/// An item that has been read and checked. Its time is on this host's clock.
#[derive(Debug)]
pub struct Found {
    pub scope: Scope,
    pub qtype: Type,
    pub confirmed: Time,
    /// A flush has none.
    pub answer: Option<SharedAnswer>,
}

/// What an upstream told some host of the fleet.
#[derive(Debug)]
pub struct SharedAnswer {
    pub question: Question,
    pub response: Response,
    pub scope: Scope,
    pub confirmed: Time,
}

/// Why a value, or one item of it, is ignored.
#[derive(Debug, Clone, Copy, PartialEq, VariantArray, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Ignored {
    /// It was changed, cut short, or written for another key.
    Damaged,
    Oversized,
    /// Another program wrote it.
    Foreign,
    /// A later release wrote it.
    Newer,
    /// Its message answers another question.
    OtherName,
    /// It was confirmed at a time that the server's clock has yet to reach.
    Future,
}

/// How many microseconds the server's clock is ahead of this host's.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Offset(pub i64);

impl Offset {
    pub fn between(server: ServerTime, host: Time) -> Self {
        Self(server.0.saturating_sub(host.0))
    }
}

impl Item {
    /// Gives `None` for an entry that no DNS message could carry.
    pub fn answer(name: &Name, entry: &Entry, scope: Scope, expires: Time) -> Option<Self> {
        let (mut packet, mut message) = (Vec::new(), Vec::new());
        let request = Request { question: entry.question(name), edns: true };
        request.write(0, &mut packet);
        let chain = &[TimedRecords { records: &entry.records, ttl: entry.ttl }];
        let reply = Reply { chain, ..Reply::empty(entry.kind.rcode(), None) };
        reply.write(&Query::read(&packet)?.0, u16::MAX, &mut message);
        request.read_response(0, &message).ok().filter(|response| !response.truncated)?;
        Some(Self {
            scope,
            qtype: entry.qtype,
            confirmed: entry.known_right_at(),
            expires,
            form: if entry.dnssec.ok() { Form::AnswerWithDo } else { Form::Answer },
            digest: digest(entry),
            message,
        })
    }

    pub fn flush(scope: Scope, qtype: Type, confirmed: Time, expires: Time) -> Self {
        Self { scope, qtype, confirmed, expires, form: Form::Flush, digest: 0, message: Vec::new() }
    }

    pub fn message_len(&self) -> usize {
        self.message.len()
    }

    fn write(&self, key: &str, offset: Offset, out: &mut Vec<u8>) {
        out.put_i64(self.expires.0.saturating_add(offset.0));
        let summed = out.len();
        out.put_i64(self.confirmed.0.saturating_add(offset.0));
        out.put_u8(self.scope as u8);
        out.put_u16(self.qtype.0);
        out.put_u8(self.form as u8);
        out.put_u64(self.digest);
        out.put_u16(self.message.len() as u16);
        out.put_slice(&self.message);
        out.put_u32(checksum(key, &out[summed..]));
    }
}

/// The same for two entries that differ only in the order of their members, or in their SOA.
/// Consul shuffles the members of every reply, and puts the time in the SOA's serial number.
pub fn digest(entry: &Entry) -> u64 {
    let records = entry.records.iter().filter(|record| record.role != Role::Authority);
    let hashes = records.map(|record| FixedState::default().hash_one((record.rtype, record.data)));
    hashes.fold(1 + entry.kind as u64, u64::wrapping_add)
}

/// The value that holds `items`, or as many of them as fit.
pub fn write(key: &str, items: &[Item], offset: Offset) -> Vec<u8> {
    let mut value = MAGIC.to_vec();
    for item in items.iter().take(MAX_ITEMS) {
        let before = value.len();
        item.write(key, offset, &mut value);
        if value.len() > MAX_VALUE_LEN {
            value.truncate(before);
        }
    }
    value
}

/// Reads the value at `key`, which is that of `name`. The server's clock showed `server` no earlier
/// than this host's showed `host`, so no item comes out younger than it is.
pub fn read(
    key: &str,
    name: &Name,
    value: &[u8],
    (server, host): (ServerTime, Time),
) -> Vec<Result<Found, Ignored>> {
    let items = match split(value) {
        Ok(items) => items,
        Err(ignored) => return vec![Err(ignored)],
    };
    let check = |item: &RawItem<'_>| {
        if checksum(key, item.summed) != item.checksum {
            return Err(Ignored::Damaged);
        }
        if item.confirmed > server.0.saturating_add(MAX_LEAD) {
            return Err(Ignored::Future);
        }
        item.found(name, host - Time(server.0).since(Time(item.confirmed)))
    };
    items.iter().filter(|item| item.expires > server.0).map(check).collect()
}

/// An item as the server sees it: its header is read, and nothing is checked.
#[derive(Debug, Clone)]
pub struct RawItem<'a> {
    pub expires: i64,
    pub confirmed: i64,
    pub scope: u8,
    pub qtype: Type,
    pub form: u8,
    #[cfg_attr(not(test), expect(dead_code, reason = "it is the server that compares digests"))]
    pub digest: u64,
    pub message: &'a [u8],
    /// Everything between the expiry and the checksum.
    pub summed: &'a [u8],
    pub checksum: u32,
}

pub fn split(value: &[u8]) -> Result<Vec<RawItem<'_>>, Ignored> {
    let mut rest = match value.split_first_chunk() {
        _ if value.len() > MAX_VALUE_LEN => return Err(Ignored::Oversized),
        Some((magic, rest)) if magic == MAGIC => rest,
        Some(([b'H', b'F', b'S', 2..=u8::MAX], _)) => return Err(Ignored::Newer),
        _ => return Err(Ignored::Foreign),
    };
    let mut items = Vec::new();
    while !rest.is_empty() {
        if items.len() == MAX_ITEMS {
            return Err(Ignored::Oversized);
        }
        items.push(RawItem::take(&mut rest).ok_or(Ignored::Damaged)?);
    }
    Ok(items)
}

impl<'a> RawItem<'a> {
    fn take(rest: &mut &'a [u8]) -> Option<Self> {
        let start = *rest;
        Some(Self {
            expires: rest.try_get_i64().ok()?,
            confirmed: rest.try_get_i64().ok()?,
            scope: rest.try_get_u8().ok()?,
            qtype: Type(rest.try_get_u16().ok()?),
            form: rest.try_get_u8().ok()?,
            digest: rest.try_get_u64().ok()?,
            message: rest.try_get_u16().ok().and_then(|len| rest.split_off(..len.into()))?,
            summed: &start[EXPIRY_LEN..start.len() - rest.len()],
            checksum: rest.try_get_u32().ok()?,
        })
    }

    fn found(&self, name: &Name, confirmed: Time) -> Result<Found, Ignored> {
        let known = Scope::from_repr(self.scope).zip(Form::from_repr(self.form));
        let ((scope, form), qtype) = (known.ok_or(Ignored::Newer)?, self.qtype);
        if form == Form::Flush {
            return Ok(Found { scope, qtype, confirmed, answer: None });
        }
        let dnssec = Dnssec::new(form == Form::AnswerWithDo, false);
        let request =
            Request { question: Question { name: name.clone(), qtype, dnssec }, edns: true };
        let response =
            request.read_response(0, self.message).map_err(|unusable| match unusable {
                Unusable::Unrelated => Ignored::OtherName,
                Unusable::Garbage => Ignored::Damaged,
            })?;
        let is_answer = matches!(response.rcode, Rcode::NOERROR | Rcode::NXDOMAIN);
        if !is_answer || response.truncated || response.stale {
            return Err(Ignored::Damaged);
        }
        let answer = SharedAnswer { question: request.question, response, scope, confirmed };
        Ok(Found { scope, qtype, confirmed, answer: Some(answer) })
    }
}

/// It covers the key, so a value that is copied to another name, zone or fleet is of no use there.
pub fn checksum(key: &str, summed: &[u8]) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(key.as_bytes());
    hasher.update(summed);
    hasher.finalize()
}
