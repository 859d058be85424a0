//! A local zone, which answers for every name within it (RFC 1034 4.3.2, RFC 4592).

use std::path::PathBuf;

use hickory_proto::rr::rdata::SOA;
use hickory_proto::rr::{self, RData};

use super::answer::{self, Answer, DEFAULT_TTL, Source};
use super::record_sets::{RecordSets, select};
use super::zone_file::{self, Record};
use crate::cache::{EntryRef, Kind};
use crate::config;
use crate::config::error::{Error, Location};
use crate::wire::{Name, NameRef, Type};

/// The most warnings about one zone's records.
const MAX_WARNINGS: usize = 10;

pub struct LocalZone {
    pub name: Name,
    pub file: Option<PathBuf>,
    pub sets: RecordSets,
    pub warnings: Vec<String>,
    no_data: EntryRef,
    denial: EntryRef,
}

impl LocalZone {
    pub fn load(config: &config::LocalZone) -> Result<Self, Error> {
        let name = Name::from(&config.name);
        let mut records = match &config.file {
            Some(file) => zone_file::read_file(file, &name)?,
            None => zone_file::read_lines(&config.records, &name)?,
        };
        records.iter().try_for_each(|record| check(record, &name))?;
        let warnings = records.iter().filter_map(|record| warning(record, &name));
        let mut warnings: Vec<_> = warnings.take(MAX_WARNINGS).collect();
        if let Some(file) = config.file.as_ref().filter(|_| records.is_empty()) {
            warnings.push(format!(
                "{} has no records, so every name in {name} is denied",
                file.display()
            ));
        }
        if !records.iter().any(|record| matches!(record.data, RData::SOA(_))) {
            records.push(supplied_soa(&name, config));
        }

        let sets = RecordSets::new(&name, records)?;
        let soa = sets.at(name.view()).and_then(|apex| select(apex, Type::SOA));
        let soa = &soa.expect("an SOA was given or supplied").entry;
        let data = soa.records.first();
        // RFC 2308 3: a negative answer lasts for the lesser of the SOA's TTL and its last field.
        let ttl = soa.ttl.min(data.last_chunk().map_or(0, |&minimum| u32::from_be_bytes(minimum)));
        let [no_data, denial] = [Kind::NoData, Kind::NxDomain]
            .map(|kind| answer::negative(kind, name.view(), data, ttl));
        Ok(Self { name, file: config.file.clone(), sets, warnings, no_data, denial })
    }

    /// Answers for a `name` within the zone. `exists_elsewhere` says whether other local data has
    /// names below it, in which case it must not be denied (RFC 8020).
    pub fn lookup(
        &self,
        name: NameRef<'_>,
        qtype: Type,
        exists_elsewhere: impl Fn() -> bool,
    ) -> Answer<'_> {
        // Only the wildcard directly below the nearest ancestor that exists can apply.
        let sets = self.sets.at(name).or_else(|| {
            let encloser = name.suffixes().find(|&ancestor| self.sets.at(ancestor).is_some())?;
            self.sets.at_wildcard(encloser)
        });
        let (entry, location) = match sets.map(|sets| select(sets, qtype)) {
            Some(Some(set)) => (&set.entry, Some(&set.location)),
            None if !exists_elsewhere() => (&self.denial, None),
            _ => (&self.no_data, None),
        };
        Answer { entry: entry.clone(), source: Source::Zone(self.name.view(), location) }
    }
}

fn check(Record { owner, data, location, .. }: &Record, zone: &Name) -> Result<(), Error> {
    let reason = match data {
        _ if !owner.is_within(zone.view()) => format!("{owner} is outside the zone {zone}"),
        RData::SOA(_) if owner != zone => format!("the SOA must be at {zone}, not at {owner}"),
        RData::CNAME(_) if owner == zone => {
            format!("a zone's own name cannot be a CNAME; to make {zone} one, use local-records")
        }
        _ => return Ok(()),
    };
    Err(Error::Syntax { location: location.clone(), reason })
}

fn warning(Record { owner, data, location, .. }: &Record, zone: &Name) -> Option<String> {
    if matches!(data, RData::NS(_)) && owner != zone {
        return Some(format!(
            "{location}: delegations are not followed; to forward {owner} add a [[zone]] for it"
        ));
    }
    let labels: Vec<_> = zone.labels().collect();
    let has_zone_twice =
        !labels.is_empty() && Vec::from_iter(owner.labels()).ends_with(&labels.repeat(2));
    has_zone_twice
        .then(|| format!("{location}: this record's name is {owner} because it has no last dot"))
}

fn supplied_soa(zone: &Name, config: &config::LocalZone) -> Record {
    let localhost = || rr::domain::usage::LOCALHOST.name().clone();
    let timer = DEFAULT_TTL.cast_signed();
    let written = config.records.first().and_then(|line| line.location.file.as_ref());
    Record {
        owner: zone.clone(),
        ttl: DEFAULT_TTL,
        data: RData::SOA(SOA::new(localhost(), localhost(), 1, timer, timer, timer, DEFAULT_TTL)),
        location: Location { file: config.file.as_ref().or(written).cloned(), line: None },
    }
}
