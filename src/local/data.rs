//! All local data together, and the order in which its sources are asked.

use std::path::Path;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use super::answer::{self, Answer, DEFAULT_TTL, Source};
use super::hosts::Hosts;
use super::record_sets::{RecordSet, RecordSets, select};
use super::zone::LocalZone;
use super::{host_names, localhost, zone_file};
use crate::cache::Kind;
use crate::config::{Config, Error, keys};
use crate::wire::{Name, NameRef, Type};

/// The default has only `localhost`.
#[derive(Default)]
pub struct LocalData {
    hosts: Hosts,
    configured: Arc<Configured>,
    /// False if nothing is configured, which spares each query the lookups.
    has_sources: bool,
    /// Whether each reply starts at another record of a set.
    pub rotate: bool,
}

/// The part that changes only on a reload.
#[derive(Default)]
struct Configured {
    /// From `local-records`.
    overrides: RecordSets,
    zones: Vec<LocalZone>,
    /// Who answers for the names within each domain. Empty if all of them are forwarded.
    domains: HashMap<Name, Domain>,
    forward_other_types: bool,
    deny_single_labels: bool,
    /// `forward-other-types` leaves these alone, or looking up an upstream could need that upstream.
    host_names: HashSet<Name>,
}

#[derive(Default)]
struct Domain {
    /// `local-records` has `*.DOMAIN`.
    has_wildcard: bool,
    /// Absent if a shorter domain decides about the names that the wildcard leaves.
    owner: Option<Owner>,
}

#[derive(Clone, Copy, PartialEq)]
enum Owner {
    Upstreams,
    /// The index of a local zone.
    Zone(usize),
    /// It is one of `local-domains`.
    Nobody,
}

/// One source of local data, for `holdfast status`.
pub struct Summary<'a> {
    /// The key that configures it, or `zone`.
    pub kind: &'static str,
    /// The name of a zone or domain.
    pub name: Option<NameRef<'a>>,
    pub file: Option<&'a Path>,
    pub records: usize,
    pub problems: &'a [String],
}

impl LocalData {
    /// Reads everything that `config` names. Hosts files that `old` has unchanged are reused.
    pub fn load(config: &Config, old: &Self) -> Result<Self, Error> {
        let configured = Arc::new(Configured::load(config)?);
        let local = &config.server.local;
        let domain = local.hosts_domain.as_ref().map(Name::from);
        let hosts = Hosts::load(&local.hosts_files, domain, &old.hosts);
        let has_sources = hosts.is_configured()
            || configured.overrides.records > 0
            || !configured.domains.is_empty()
            || configured.deny_single_labels;
        let data = Self { hosts, configured, has_sources, rotate: config.rotates_local };
        host_names::check(config, |name| data.forwarded_as(name))?;
        Ok(data)
    }

    /// The same data with the hosts files as they are now, unless none of them has changed.
    pub fn with_hosts_reloaded(&self) -> Option<Self> {
        Some(Self { hosts: self.hosts.reload()?, configured: self.configured.clone(), ..*self })
    }

    pub fn hosts(&self) -> &Hosts {
        &self.hosts
    }

    /// The answer for a local name, or `None` for a question that is forwarded. That depends on
    /// `qtype` only with `forward-other-types` or `deny-single-labels`.
    #[inline]
    pub fn lookup(&self, name: NameRef<'_>, qtype: Type) -> Option<Answer<'_>> {
        if localhost::covers(name) {
            Some(localhost::answer(qtype))
        } else if self.has_sources {
            match self.written(name, qtype) {
                Some(answer) if self.configured.forward_other_types => {
                    self.unless_other_type(name, qtype, answer)
                }
                Some(answer) => Some(answer),
                None => self.is_denied_label(name, qtype).then(single_label_denial),
            }
        } else {
            None
        }
    }

    /// Whether the local data speaks for `name`, even if some of its types are forwarded.
    pub fn covers(&self, name: NameRef<'_>) -> bool {
        localhost::covers(name) || self.has_sources && self.written(name, Type::A).is_some()
    }

    /// Calls `visit` with every set of records.
    pub fn for_each<E>(
        &self,
        mut visit: impl FnMut(NameRef<'_>, Answer<'_>) -> Result<(), E>,
    ) -> Result<(), E> {
        for (name, RecordSet { entry, location }) in self.configured.overrides.iter() {
            visit(name, Answer { entry: entry.clone(), source: Source::Override(location) })?;
        }
        for zone in &self.configured.zones {
            for (name, RecordSet { entry, location }) in zone.sets.iter() {
                let source = Source::Zone(zone.name.view(), Some(location));
                visit(name, Answer { entry: entry.clone(), source })?;
            }
        }
        self.hosts.for_each(visit)
    }

    pub fn summaries(&self) -> impl Iterator<Item = Summary<'_>> {
        let Configured { overrides, zones, domains, .. } = &*self.configured;
        let plain =
            |kind, name, records| Summary { kind, name, file: None, records, problems: &[] };
        let overrides =
            (overrides.records > 0).then(|| plain(keys::LOCAL_RECORDS, None, overrides.records));
        let hosts = self.hosts.files().iter().map(move |file| Summary {
            file: Some(&file.path),
            problems: &file.problems,
            ..plain(keys::HOSTS_FILE, None, file.table.rows().len())
        });
        let zones = zones.iter().map(move |zone| Summary {
            file: zone.file.as_deref(),
            problems: &zone.warnings,
            ..plain(keys::ZONE, Some(zone.name.view()), zone.sets.records)
        });
        let denied = domains.iter().filter(|(_, domain)| domain.owner == Some(Owner::Nobody));
        let mut denied: Vec<_> = denied.map(|(name, _)| name.view()).collect();
        denied.sort();
        let denied = denied.into_iter().map(move |name| plain(keys::LOCAL_DOMAINS, Some(name), 0));
        overrides.into_iter().chain(hosts).chain(zones).chain(denied)
    }

    /// What was skipped or is likely to be a mistake, in all sources.
    pub fn warnings(&self) -> impl Iterator<Item = &String> {
        self.summaries().flat_map(|summary| summary.problems)
    }

    /// The name that local aliases lead to from `name`, unless the whole chain is local.
    fn forwarded_as(&self, mut name: Name) -> Option<Name> {
        let mut seen = HashSet::default();
        while let Some(answer) =
            self.lookup(name.view(), Type::A).and(self.lookup(name.view(), Type::AAAA))
        {
            name = answer.entry.target()?.owned();
            seen.insert(name.clone()).then_some(())?;
        }
        Some(name)
    }

    /// The answer of the records and domains, which have one for every type of a name or for none.
    fn written(&self, name: NameRef<'_>, qtype: Type) -> Option<Answer<'_>> {
        self.listed(name, qtype).or_else(|| self.by_domain(name, qtype))
    }

    /// `answer`, unless it only says that a hosts file or an override lacks the type. The question
    /// then goes where it would without them, but a name that they have is never denied here.
    fn unless_other_type<'a>(
        &'a self,
        name: NameRef<'_>,
        qtype: Type,
        answer: Answer<'a>,
    ) -> Option<Answer<'a>> {
        let Configured { domains, host_names, .. } = &*self.configured;
        if !answer.entry.kind.is_negative() || host_names.contains(name.bytes()) {
            return Some(answer);
        }
        let owner = name.suffixes().find_map(|suffix| domains.get(suffix.bytes())?.owner);
        let stays_local = owner.is_some_and(|owner| owner != Owner::Upstreams)
            || self.is_denied_label(name, qtype);
        let data = self.by_domain(name, qtype).filter(|other| !other.entry.kind.is_negative());
        data.or(stays_local.then_some(answer))
    }

    /// Other types must pass, since a validating client asks for the DS and DNSKEY of `com`.
    fn is_denied_label(&self, name: NameRef<'_>, qtype: Type) -> bool {
        self.configured.deny_single_labels
            && matches!(qtype, Type::A | Type::AAAA | Type::ANY)
            && name.labels().count() == 1
    }

    /// The answer for a name that `local-records` or a hosts file lists.
    fn listed(&self, name: NameRef<'_>, qtype: Type) -> Option<Answer<'_>> {
        let sets = self.configured.overrides.at(name).unwrap_or_default();
        match select(sets, qtype) {
            Some(_) => overridden(sets, name, qtype),
            None => self.hosts.lookup(name, qtype).or_else(|| overridden(sets, name, qtype)),
        }
    }

    /// The answer of the longest domain that `name` is within.
    fn by_domain(&self, name: NameRef<'_>, qtype: Type) -> Option<Answer<'_>> {
        let Configured { overrides, zones, domains, .. } = &*self.configured;
        let has_names_below = || overrides.at(name).is_some() || self.hosts.has_names_below(name);
        for suffix in name.suffixes() {
            let Some((apex, domain)) = domains.get_key_value(suffix.bytes()) else { continue };
            if domain.has_wildcard && suffix != name {
                return overridden(overrides.at_wildcard(suffix)?, name, qtype);
            }
            return match domain.owner {
                None => continue,
                Some(Owner::Upstreams) => None,
                Some(Owner::Zone(index)) => Some(zones[index].lookup(name, qtype, has_names_below)),
                Some(Owner::Nobody) => {
                    let kind = if has_names_below() { Kind::NoData } else { Kind::NxDomain };
                    let entry = answer::negative_with_supplied_soa(kind, suffix, DEFAULT_TTL);
                    Some(Answer { entry, source: Source::Domain(apex.view()) })
                }
            };
        }
        None
    }
}

impl Configured {
    fn load(config: &Config) -> Result<Self, Error> {
        let (local, root) = (&config.server.local, Name::from(&hickory_proto::rr::Name::root()));
        let overrides = RecordSets::new(&root, zone_file::read_lines(&local.records, &root)?)?;
        let zones =
            config.local_zones.iter().map(LocalZone::load).collect::<Result<Vec<_>, _>>()?;

        let mut domains = HashMap::<Name, Domain>::default();
        for (name, _) in overrides.iter().filter(|(name, _)| name.labels().next() == Some(b"*")) {
            if let Some(parent) = name.suffixes().nth(1) {
                domains.entry(parent.owned()).or_default().has_wildcard = true;
            }
        }
        if !(domains.is_empty() && zones.is_empty() && local.domains.is_empty()) {
            let forwarded = config.zones.iter().map(|zone| (&zone.name, Owner::Upstreams));
            let served = config
                .local_zones
                .iter()
                .zip(0..)
                .map(|(zone, index)| (&zone.name, Owner::Zone(index)));
            let denied = local.domains.iter().map(|name| (name, Owner::Nobody));
            for (name, owner) in forwarded.chain(served).chain(denied) {
                domains.entry(name.into()).or_default().owner = Some(owner);
            }
        }
        Ok(Self {
            overrides,
            zones,
            domains,
            forward_other_types: local.forward_other_types,
            deny_single_labels: local.deny_single_labels,
            host_names: config.host_names().map(|host| host.name().into()).collect(),
        })
    }
}

fn single_label_denial<'a>() -> Answer<'a> {
    let root = Name::from(&hickory_proto::rr::Name::root());
    let entry = answer::negative_with_supplied_soa(Kind::NxDomain, root.view(), DEFAULT_TTL);
    Answer { entry, source: Source::SingleLabel }
}

/// The answer of `sets` from `local-records`, unless there are none.
fn overridden<'a>(sets: &'a [RecordSet], name: NameRef<'_>, qtype: Type) -> Option<Answer<'a>> {
    let (entry, location) = match select(sets, qtype) {
        Some(set) => (set.entry.clone(), &set.location),
        None => {
            let location = &sets.first()?.location;
            (answer::negative_with_supplied_soa(Kind::NoData, name, DEFAULT_TTL), location)
        }
    };
    Some(Answer { entry, source: Source::Override(location) })
}
