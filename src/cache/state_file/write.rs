//! Writing a state file.

use std::io::{self, Write};

use bytes::BufMut;

use super::format::{MAGIC, Stamp, VERSION, Zone, flag, tag};
use crate::base::clock::micros;
use crate::cache::entry::Entry;
use crate::cache::freshness::Freshness;

const CHUNK_LEN: usize = 1 << 16;

/// Streams what may still be served to `out`, while queries go on. Returns the number of entries.
pub fn write(out: &mut impl Write, zones: &[Zone<'_>], stamp: Stamp) -> io::Result<usize> {
    let mut checksum = crc32fast::Hasher::new();
    let mut drain = |chunk: &mut Vec<u8>| {
        checksum.update(chunk);
        out.write_all(chunk).map(|()| chunk.clear())
    };
    let mut chunk = MAGIC.to_vec();
    chunk.put_u32(VERSION);
    chunk.put_i64(stamp.wall);
    chunk.put_i64(stamp.uptime.0);
    chunk.put_u128(stamp.boot);

    let mut count = 0;
    for Zone { config, store } in zones {
        chunk.put_u8(tag::ZONE);
        put_sized(&mut chunk, crate::wire::Name::from(&config.name).bytes());
        chunk.put_u8(config.upstreams.len() as u8);
        for upstream in &config.upstreams {
            put_sized(&mut chunk, upstream.to_string().as_bytes());
        }
        let servable =
            |entry: &&Entry| entry.freshness(&config.policy, stamp.uptime) != Freshness::Expired;
        store.for_each(|name, entries| {
            let entries: smallvec::SmallVec<[_; 4]> = entries.iter().filter(servable).collect();
            if !entries.is_empty() {
                chunk.put_u8(tag::NAME);
                put_sized(&mut chunk, name.bytes());
                chunk.put_u8(entries.len() as u8);
                entries.iter().for_each(|entry| put_entry(&mut chunk, entry, stamp));
                count += entries.len();
            }
            if chunk.len() < CHUNK_LEN { Ok(()) } else { drain(&mut chunk) }
        })?;
    }
    chunk.put_u8(tag::END);
    drain(&mut chunk)?;
    out.write_all(&checksum.finalize().to_be_bytes())?;
    Ok(count)
}

fn put_entry(out: &mut Vec<u8>, entry: &Entry, stamp: Stamp) {
    let bit = |set, bit| if set { bit } else { 0 };
    out.put_u8(entry.kind as u8);
    out.put_u8(
        bit(entry.dnssec.ok(), flag::DNSSEC_OK)
            | bit(entry.dnssec.checking_disabled(), flag::CHECKING_DISABLED)
            | bit(entry.authentic, flag::AUTHENTIC),
    );
    out.put_u16(entry.qtype.0);
    out.put_u8(entry.source);
    out.put_u32(entry.ttl);
    out.put_i64(micros(stamp.uptime.since(entry.confirmed())));
    put_sized(out, entry.records.bytes());
}

fn put_sized(out: &mut Vec<u8>, bytes: &[u8]) {
    out.put_u32(bytes.len() as u32);
    out.put_slice(bytes);
}
