//! Reading a state file.

use std::io::{self, BufRead, BufReader, Read, Seek, SeekFrom};
use std::time::Duration;

use super::format::{MAGIC, Stamp, VERSION, Zone, flag, tag};
use crate::base::clock::Time;
use crate::cache::entry::{Entry, Kind, LastAsked};
use crate::cache::freshness::Freshness;
use crate::wire::{Dnssec, Name, NameRef, Records, Type};

const MAX_FILE_LEN: u64 = 16 << 30;
/// More than any reply comes to once its names are uncompressed.
const MAX_FIELD_LEN: u32 = 4 << 20;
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
    /// Their names now go to other upstreams.
    pub rerouted: usize,
}

/// Fills the zones that still have the upstreams they had. `route` gives a name's index in `zones`.
///
/// The file is read twice, so that nothing is loaded before its checksum is known to be right.
pub fn read(
    file: impl Read + Seek,
    zones: &[Zone<'_>],
    route: impl Fn(NameRef<'_>) -> Option<usize>,
    now: Stamp,
) -> Result<Loaded, Error> {
    let mut file = Reader { file: BufReader::with_capacity(1 << 16, file), field: Vec::new() };
    file.verify()?;
    let saved = Stamp {
        wall: i64::from_be_bytes(file.array()?),
        uptime: Time(i64::from_be_bytes(file.array()?)),
        boot: u128::from_be_bytes(file.array()?),
    };
    let saved_at = now.uptime - now.since(saved);
    let mut loaded = Loaded::default();
    let mut target = None;
    loop {
        match file.byte()? {
            tag::END => return Ok(loaded),
            tag::ZONE => target = file.zone(zones)?,
            tag::NAME => {
                let name = file.name()?;
                let entries = (0..file.byte()?).map(|_| file.entry(saved_at));
                let mut entries = entries.collect::<Result<Vec<_>, _>>()?;
                let total = entries.len();
                let Some(target) =
                    target.as_ref().filter(|target| route(name.view()) == Some(target.index))
                else {
                    loaded.rerouted += total;
                    continue;
                };
                let Zone { config, store } = zones[target.index];
                entries.retain_mut(|entry| {
                    entry.source =
                        target.sources.get(usize::from(entry.source)).copied().unwrap_or(0);
                    entry.freshness(&config.policy, now.uptime) != Freshness::Expired
                });
                loaded.entries += entries.len();
                loaded.expired += total - entries.len();
                store.restore(&name, entries);
            }
            _ => return Err(Error::Damaged("an item is of no known kind")),
        }
    }
}

/// The running zone that a saved one is.
struct LoadTarget {
    index: usize,
    /// For each saved upstream, its index now.
    sources: Vec<u8>,
}

struct Reader<R> {
    file: BufReader<R>,
    field: Vec<u8>,
}

impl<R: Read + Seek> Reader<R> {
    /// Checks the magic, version and checksum, and stops after the version.
    fn verify(&mut self) -> Result<(), Error> {
        if self.array()? != *MAGIC {
            return Err(Error::Foreign);
        }
        match u32::from_be_bytes(self.array()?) {
            VERSION => {}
            0 => return Err(Error::Damaged("its version is 0")),
            newer => return Err(Error::Newer(newer)),
        }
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

    fn zone(&mut self, zones: &[Zone<'_>]) -> Result<Option<LoadTarget>, Error> {
        let name = self.name()?;
        let index = zones.iter().position(|zone| Name::from(&zone.config.name) == name);
        let upstreams = index.map_or(&[][..], |index| &zones[index].config.upstreams);
        let mut sources = Vec::new();
        for _ in 0..self.byte()? {
            let saved = self.sized()?;
            let source = upstreams.iter().position(|now| now.to_string().as_bytes() == saved);
            sources.push(source.map(|source| source as u8));
        }
        let sources: Option<Vec<_>> = sources.into_iter().collect();
        let sources = sources.filter(|sources| sources.len() == upstreams.len());
        Ok(index.zip(sources).map(|(index, sources)| LoadTarget { index, sources }))
    }

    fn entry(&mut self, saved_at: Time) -> Result<Entry, Error> {
        let damaged = || Error::Damaged("an entry cannot be read");
        let (kind, flags) = (self.byte()?, self.byte()?);
        let entry = Entry {
            kind: Kind::from_repr(kind).ok_or_else(damaged)?,
            dnssec: Dnssec::new(flags & flag::DNSSEC_OK != 0, flags & flag::CHECKING_DISABLED != 0),
            authentic: flags & flag::AUTHENTIC != 0,
            qtype: Type(u16::from_be_bytes(self.array()?)),
            source: self.byte()?,
            ttl: u32::from_be_bytes(self.array()?),
            received: saved_at - Duration::from_micros(u64::from_be_bytes(self.array()?)),
            records: Records::from_bytes(self.sized()?).ok_or_else(damaged)?,
            lag: 0,
            lease: None,
            last_asked: LastAsked::default(),
        };
        let whole = entry.kind != Kind::Alias || entry.target().is_some();
        whole.then_some(entry).ok_or_else(damaged)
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
