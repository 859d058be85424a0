//! Reading a state file.

use std::io::{self, BufRead, BufReader, Read, Seek, SeekFrom};
use std::time::Duration;

use super::format::{MAGIC, NO_AGE, SavedGuard, Stamp, VERSION, Zone, flag, tag};
use crate::base::clock::Time;
use crate::cache::entry::{Entry, Kind, Marks};
use crate::cache::freshness::Freshness;
use crate::cache::times::{Lag, LastAsked};
use crate::config::Policy;
use crate::wire::{Dnssec, Name, NameRef, Records, Type};

const MAX_FILE_LEN: u64 = 16 << 30;
/// More than any reply comes to once its names are uncompressed.
const MAX_FIELD_LEN: u32 = 4 << 20;
/// More than a zone ever has.
const MAX_GUARDS: usize = 256;
const CHECKSUM_LEN: u64 = 4;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("it is not a holdfast state file")]
    Foreign,
    #[error("it has format version {0}, and this release reads up to {VERSION}")]
    Newer(u32),
    #[error("it is damaged: {0}")]
    Damaged(&'static str),
    #[error(transparent)]
    Io(io::Error),
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::UnexpectedEof => Self::Damaged("it ends too soon"),
            _ => Self::Io(error),
        }
    }
}

/// What became of a state file's entries.
#[derive(Debug, Default, PartialEq)]
pub struct Loaded {
    pub entries: usize,
    /// Past their window.
    pub expired: usize,
    /// Their names now belong to another zone, or to none.
    pub rerouted: usize,
}

/// Fills `zones` from `file`. `route` gives the index in `zones` of a question's zone.
///
/// The file is read twice, so that nothing is loaded before its checksum is known to be right.
pub fn read(
    file: impl Read + Seek,
    zones: &mut [Zone<'_>],
    route: impl Fn(NameRef<'_>, Type) -> Option<usize>,
    now: Stamp,
) -> Result<Loaded, Error> {
    let file = BufReader::with_capacity(1 << 16, file);
    let mut file = Reader { file, field: Vec::new(), version: 0, saved_at: now.uptime };
    file.verify()?;
    let saved = Stamp {
        wall: i64::from_be_bytes(file.array()?),
        uptime: Time(i64::from_be_bytes(file.array()?)),
        boot: u128::from_be_bytes(file.array()?),
    };
    file.saved_at = now.uptime - now.since(saved);
    let (mut loaded, mut saved_zone) = (Loaded::default(), None);
    loop {
        match file.byte()? {
            tag::END => return Ok(loaded),
            tag::ZONE => saved_zone = file.zone(zones)?,
            tag::GUARD => {
                let guard = file.guard()?;
                if let Some(zone) = saved_zone.as_ref().filter(|zone| zone.keeps_an_upstream()) {
                    let guards = &mut zones[zone.index].guards;
                    guards.extend((guards.len() < MAX_GUARDS).then_some(guard));
                }
            }
            tag::NAME => {
                let name = file.name()?;
                let mut entries = Vec::new();
                for _ in 0..file.byte()? {
                    let entry = file.entry()?;
                    let routed =
                        |zone: &&SavedZone| route(name.view(), entry.qtype) == Some(zone.index);
                    let Some(zone) = saved_zone.as_ref().filter(routed) else {
                        loaded.rerouted += 1;
                        continue;
                    };
                    match zone.adopt(entry, &zones[zone.index].config.policy, now.uptime) {
                        Some(entry) => entries.push(entry),
                        None => loaded.expired += 1,
                    }
                }
                loaded.entries += entries.len();
                if let Some(zone) = &saved_zone {
                    zones[zone.index].store.restore(&name, entries);
                }
            }
            _ => return Err(Error::Damaged("an item is of no known kind")),
        }
    }
}

/// A zone of the file that the configuration still has.
struct SavedZone {
    index: usize,
    /// For each saved upstream, its index now.
    sources: Vec<u8>,
    /// The policy with the limits on age that the zone had when it was saved.
    policy: Policy,
}

impl SavedZone {
    fn keeps_an_upstream(&self) -> bool {
        self.sources.iter().any(|&source| source != Entry::FORMER_UPSTREAM)
    }

    /// `entry` as the running zone is to have it, unless it has expired.
    fn adopt(&self, mut entry: Entry, policy: &Policy, now: Time) -> Option<Entry> {
        entry.move_source(|saved| self.sources.get(saved).copied());
        if !self.keeps_an_upstream() {
            entry.make_fallback(now);
        }
        // A window that has ended stays ended, even if the new one would be longer.
        let servable = |policy| entry.freshness(policy, now) != Freshness::Expired;
        (servable(&self.policy) && servable(policy)).then_some(entry)
    }
}

struct Reader<R> {
    file: BufReader<R>,
    field: Vec<u8>,
    version: u32,
    /// When the file was written, on this boot's clock.
    saved_at: Time,
}

impl<R: Read + Seek> Reader<R> {
    /// Checks the magic, version and checksum, and stops after the version.
    fn verify(&mut self) -> Result<(), Error> {
        if self.array()? != *MAGIC {
            return Err(Error::Foreign);
        }
        self.version = match u32::from_be_bytes(self.array()?) {
            known @ 1..=VERSION => known,
            0 => return Err(Error::Damaged("its version is 0")),
            newer => return Err(Error::Newer(newer)),
        };
        let body = self.file.stream_position()?;
        let len = self.file.seek(SeekFrom::End(0))?;
        if len > MAX_FILE_LEN {
            return Err(Error::Damaged("it is larger than 16 GiB"));
        }
        self.file.rewind()?;
        let mut checksum = crc32fast::Hasher::new();
        let mut summed = self.file.by_ref().take(len.saturating_sub(CHECKSUM_LEN));
        while let chunk @ [_, ..] = summed.fill_buf()? {
            checksum.update(chunk);
            let len = chunk.len();
            summed.consume(len);
        }
        if u32::from_be_bytes(self.array()?) != checksum.finalize() {
            return Err(Error::Damaged("its checksum is wrong"));
        }
        self.file.seek(SeekFrom::Start(body))?;
        Ok(())
    }

    fn zone(&mut self, zones: &[Zone<'_>]) -> Result<Option<SavedZone>, Error> {
        let name = self.name()?;
        let index = zones.iter().position(|zone| Name::from(&zone.config.name) == name);
        let config = index.map(|index| zones[index].config);
        let upstreams = config.map_or(&[][..], |config| &config.upstreams);
        let mut sources = Vec::new();
        for _ in 0..self.byte()? {
            let saved = self.sized()?;
            let source = upstreams.iter().position(|now| now.to_string().as_bytes() == saved);
            sources.push(source.map_or(Entry::FORMER_UPSTREAM, |source| source as u8));
        }
        let mut policy = config.map_or(Policy::defaults(false), |config| config.policy.clone());
        if self.version >= 2 {
            policy.serve_stale_ttl = Duration::from_micros(u64::from_be_bytes(self.array()?));
            policy.stale_over_negative = Duration::from_micros(u64::from_be_bytes(self.array()?));
            policy.max_ttl = u32::from_be_bytes(self.array()?);
            policy.max_negative_ttl = u32::from_be_bytes(self.array()?);
        }
        Ok(index.map(|index| SavedZone { index, sources, policy }))
    }

    fn guard(&mut self) -> Result<SavedGuard, Error> {
        Ok(SavedGuard {
            domain: self.name()?,
            sentinel: Name::from_wire(self.sized()?),
            reason: self.byte()?,
            since: self.time()?,
            last_evidence: self.time()?,
        })
    }

    fn entry(&mut self) -> Result<Entry, Error> {
        let damaged = || Error::Damaged("an entry cannot be read");
        let (kind, flags) = (self.byte()?, self.byte()?);
        let mut entry = Entry {
            kind: Kind::from_repr(kind).ok_or_else(damaged)?,
            dnssec: Dnssec::new(flags & flag::DNSSEC_OK != 0, flags & flag::CHECKING_DISABLED != 0),
            authentic: flags & flag::AUTHENTIC != 0,
            qtype: Type(u16::from_be_bytes(self.array()?)),
            source: self.byte()?,
            ttl: u32::from_be_bytes(self.array()?),
            received: self.time()?.into(),
            records: Records::from_bytes(self.sized()?).ok_or_else(damaged)?,
            lag: Lag::default(),
            lease: None,
            last_asked: LastAsked::default(),
            marks: Marks { fallback_only: flags & flag::FALLBACK_ONLY != 0, ..Marks::default() },
        };
        if self.version >= 2 {
            entry.last_asked.advance(self.time()?);
            match self.time()? {
                Time::LONG_AGO => {}
                denied => entry.set_denied(denied),
            }
        }
        let whole = entry.kind != Kind::Alias || entry.target().is_some();
        whole.then_some(entry).ok_or_else(damaged)
    }

    /// Reads an age, and gives the time that it stands for.
    fn time(&mut self) -> io::Result<Time> {
        Ok(match u64::from_be_bytes(self.array()?) {
            NO_AGE => Time::LONG_AGO,
            age => self.saved_at - Duration::from_micros(age),
        })
    }

    fn name(&mut self) -> Result<Name, Error> {
        Name::from_wire(self.sized()?).ok_or(Error::Damaged("a name cannot be read"))
    }

    fn sized(&mut self) -> Result<&[u8], Error> {
        let len = u32::from_be_bytes(self.array()?);
        if len > MAX_FIELD_LEN {
            return Err(Error::Damaged("a field is too long"));
        }
        self.field.resize(len as usize, 0);
        self.file.read_exact(&mut self.field)?;
        Ok(&self.field)
    }

    fn byte(&mut self) -> io::Result<u8> {
        self.array().map(u8::from_be_bytes)
    }

    fn array<const N: usize>(&mut self) -> io::Result<[u8; N]> {
        let mut bytes = [0; N];
        self.file.read_exact(&mut bytes)?;
        Ok(bytes)
    }
}
