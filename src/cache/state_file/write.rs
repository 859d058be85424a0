//! Writing a state file.

use std::io::{self, Write};

use bytes::BufMut;

use super::format::{MAGIC, NO_AGE, SavedGuard, Stamp, VERSION, Zone, flag, tag};
use crate::base::clock::{Time, micros};
use crate::cache::entry::{Entry, KindSet};
use crate::cache::freshness::Freshness;
use crate::config;
use crate::wire::Name;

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
    for Zone { config, store, guards } in zones {
        put_zone(&mut chunk, config);
        guards.iter().for_each(|guard| put_guard(&mut chunk, guard, stamp));
        // The file has no mark for a contradicted entry, and without one it would come back fresh.
        let servable = |entry: &&Entry| {
            entry.freshness(&config.policy, stamp.uptime) != Freshness::Expired
                && entry.marks.contradicted_by == KindSet::EMPTY
        };
        for (name, entries) in store.by_recency() {
            let entries: smallvec::SmallVec<[_; 4]> = entries.iter().filter(servable).collect();
            if !entries.is_empty() {
                chunk.put_u8(tag::NAME);
                put_sized(&mut chunk, name.bytes());
                chunk.put_u8(entries.len() as u8);
                entries.iter().for_each(|entry| put_entry(&mut chunk, entry, stamp));
                count += entries.len();
            }
            if chunk.len() >= CHUNK_LEN {
                drain(&mut chunk)?;
            }
        }
    }
    chunk.put_u8(tag::END);
    drain(&mut chunk)?;
    out.write_all(&checksum.finalize().to_be_bytes())?;
    Ok(count)
}

fn put_zone(out: &mut Vec<u8>, zone: &config::Zone) {
    out.put_u8(tag::ZONE);
    put_sized(out, Name::from(&zone.name).bytes());
    out.put_u8(zone.upstreams.len() as u8);
    zone.upstreams.iter().for_each(|upstream| put_sized(out, upstream.to_string().as_bytes()));
    out.put_i64(micros(zone.policy.serve_stale_ttl));
    out.put_i64(micros(zone.policy.stale_over_negative));
    out.put_u32(zone.policy.max_ttl);
    out.put_u32(zone.policy.max_negative_ttl);
}

fn put_guard(out: &mut Vec<u8>, guard: &SavedGuard, stamp: Stamp) {
    out.put_u8(tag::GUARD);
    put_sized(out, guard.domain.bytes());
    put_sized(out, guard.sentinel.as_ref().map_or(&[], Name::bytes));
    out.put_u8(guard.reason);
    put_age(out, guard.since, stamp);
    put_age(out, guard.last_evidence, stamp);
}

fn put_age(out: &mut Vec<u8>, then: Time, stamp: Stamp) {
    out.put_u64(if then == Time::LONG_AGO {
        NO_AGE
    } else {
        micros(stamp.uptime.since(then)) as u64
    });
}

fn put_entry(out: &mut Vec<u8>, entry: &Entry, stamp: Stamp) {
    let bit = |set, bit| if set { bit } else { 0 };
    out.put_u8(entry.kind as u8);
    out.put_u8(
        bit(entry.dnssec.ok(), flag::DNSSEC_OK)
            | bit(entry.dnssec.checking_disabled(), flag::CHECKING_DISABLED)
            | bit(entry.authentic, flag::AUTHENTIC)
            | bit(entry.marks.fallback_only, flag::FALLBACK_ONLY),
    );
    out.put_u16(entry.qtype.0);
    out.put_u8(entry.source);
    out.put_u32(entry.ttl);
    put_age(out, entry.confirmed(), stamp);
    put_sized(out, entry.records.bytes());
    put_age(out, entry.last_asked.get(), stamp);
    put_age(out, entry.denied().unwrap_or(Time::LONG_AGO), stamp);
}

fn put_sized(out: &mut Vec<u8>, bytes: &[u8]) {
    out.put_u32(bytes.len() as u32);
    out.put_slice(bytes);
}
