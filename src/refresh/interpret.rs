//! Turning an upstream's reply into the links of a chain, and dropping everything else in it.

use foldhash::{HashMap, HashSet};
use smallvec::SmallVec;

use super::context::ZoneContext;
use crate::base::clock::Time;
use crate::cache::{Entry, EntryRef, Kind, LastAsked};
use crate::config::UpstreamOrder;
use crate::upstream::Failure;
use crate::wire::{Name, NameRef, Question, Rcode, Record, RecordsBuilder, Response, Role, Type};

/// A chain with more aliases is taken for a loop.
pub const MAX_ALIASES: usize = 16;

/// What one reply says.
#[derive(Debug)]
pub struct Fetched {
    /// From the name that was asked, for as far as the reply goes and may be believed.
    pub links: SmallVec<[(Name, EntryRef); 1]>,
    /// How many of them are the zone's own. The rest are of names that no zone serves: they
    /// complete this one answer, and are not stored.
    pub own: usize,
    /// Why it is passed on marked as stale, if it is.
    pub stale: Option<Failure>,
}

impl Fetched {
    /// The link of the name that was asked. A reply that has none is a failure.
    pub fn first(&self) -> &Entry {
        &self.links[0].1
    }

    /// Whether the chain ends in NXDOMAIN or an empty answer.
    pub fn is_negative(&self) -> bool {
        self.links.last().is_some_and(|(_, last)| last.kind.is_negative())
    }
}

pub struct Interpreter<'a> {
    pub response: &'a Response,
    pub question: &'a Question,
    pub zone: &'a ZoneContext,
    pub source: usize,
    pub requested: Time,
    pub received: Time,
}

impl Interpreter<'_> {
    pub fn read(&self) -> Result<Fetched, Failure> {
        let mut links = SmallVec::<[(Name, EntryRef); 1]>::new();
        let mut own = 0;
        let mut next = Some(self.question.name.clone());
        while let Some(name) = next.take().filter(|_| links.len() <= MAX_ALIASES) {
            // A reload may have rerouted the name that was asked after its refresh began here.
            if links.is_empty()
                || own == links.len() && self.speaks_for(name.view(), self.question.qtype)
            {
                own += 1;
            } else if self.zone.routing.route(name.view()).is_some()
                || self.zone.local.covers(name.view())
            {
                break;
            }
            let Some(entry) = self.link(&name, links.is_empty())? else {
                break;
            };
            next = entry
                .target()
                .filter(|_| self.question.qtype.follows_aliases())
                .map(|name| name.owned());
            links.push((name, entry.into()));
        }
        own = own.min(links.len());
        if links.last().is_some_and(|(_, last)| last.kind == Kind::Alias) {
            links.truncate(own);
        }
        Ok(Fetched { links, own, stale: self.response.stale.then_some(Failure::Stale) })
    }

    /// What the reply says of `name`. It may be silent on any name but the one `asked`.
    fn link(&self, name: &Name, asked: bool) -> Result<Option<Entry>, Failure> {
        let qtype = self.question.qtype;
        let at_name = || self.response.answer.iter().filter(|record| record.owner == *name);
        let has_data = at_name().any(|record| record.rtype == qtype || qtype == Type::ANY);
        if !(has_data && qtype.stands_beside_alias())
            && let Some(alias) = self.alias(name)
        {
            return Ok(Some(alias));
        }
        match has_data {
            true if self.response.rcode == Rcode::NXDOMAIN => Err(Failure::Garbage),
            true => Ok(Some(self.data(name))),
            false => self.negative(name, asked),
        }
    }

    fn alias(&self, name: &Name) -> Option<Entry> {
        let answer = &self.response.answer;
        let dname = answer.iter().find(|record| {
            record.rtype == Type::DNAME
                && record.owner != *name
                && name.is_within(record.owner.view())
        });
        let implied = dname.and_then(|dname| synthesize(name, dname));
        let given =
            answer.iter().find(|record| record.rtype == Type::CNAME && record.owner == *name);
        let cname = given.or(implied.as_ref())?;

        let mut link = LinkBuilder::default();
        let agrees = implied.as_ref().is_some_and(|implied| implied.target() == cname.target());
        if let Some(dname) = dname.filter(|dname| agrees && self.may_cite(dname.owner.view())) {
            link.push(Role::Lead, dname);
            link.extend(Role::Lead, self.signatures(answer, &dname.owner, Type::DNAME));
        }
        link.push(Role::Member, cname);
        link.extend(Role::Tail, self.signatures(answer, name, Type::CNAME));
        link.extend(Role::Authority, self.wildcard_proofs(name));
        Some(self.entry(Kind::Alias, link))
    }

    fn data(&self, name: &Name) -> Entry {
        let (answer, qtype) = (&self.response.answer, self.question.qtype);
        let wanted = |record: &&Record| {
            record.owner == *name && (record.rtype == qtype || qtype == Type::ANY)
        };
        let mut records: SmallVec<[_; 8]> = answer.iter().filter(wanted).collect();
        remove_duplicates(&mut records);
        records.sort_by_key(|record| (record.rtype == Type::RRSIG, record.rtype));

        let mut link = LinkBuilder::default();
        let addresses = self.addresses();
        let members = records.iter().take_while(|record| record.rtype == records[0].rtype).count();
        for member in &records[..members] {
            link.push(Role::Member, member);
            if let Some(addresses) = member.target().and_then(|target| addresses.get(&target)) {
                link.extend(Role::Address, addresses.iter().copied());
            }
        }
        link.extend(Role::Tail, records[members..].iter().copied());
        link.extend(Role::Tail, self.signatures(answer, name, qtype));
        link.extend(Role::Authority, self.wildcard_proofs(name));
        self.entry(Kind::Data, link)
    }

    /// RFC 2308 2.
    fn negative(&self, name: &Name, asked: bool) -> Result<Option<Entry>, Failure> {
        let Response { rcode, answer, authority, truncated, .. } = self.response;
        // Asked for an SOA below its apex, Consul gives the apex's in the answer section.
        let mut soas = authority.iter().chain(answer).filter(|record| record.rtype == Type::SOA);
        let above = soas.clone().find(|soa| name.is_within(soa.owner.view()));
        // Consul puts its own SOA under negative answers for reverse names too.
        let soa = above.or_else(|| soas.next().filter(|_| asked));
        let kind = match (*rcode, soa) {
            (Rcode::NXDOMAIN, _) => Kind::NxDomain,
            // The records that were asked for may be among those that were cut off.
            _ if *truncated => return if asked { Err(Failure::Garbage) } else { Ok(None) },
            (_, Some(_)) => Kind::NoData,
            _ if !asked => return Ok(None),
            _ if answer.is_empty() && authority.iter().any(|record| record.rtype == Type::NS) => {
                return Err(Failure::Referral);
            }
            // Some servers answer AAAA with an A record, which says that there is no AAAA.
            _ => Kind::NoData,
        };
        let mut link = LinkBuilder::default();
        if let Some(soa) = soa {
            let minimum = soa.data.last_chunk().map_or(0, |&field| u32::from_be_bytes(field));
            link.push(Role::Authority, &Record { ttl: soa.ttl.min(minimum), ..soa.clone() });
            link.extend(Role::Authority, self.signatures(authority, &soa.owner, Type::SOA));
            link.extend(Role::Authority, self.proofs());
        }
        let entry = self.entry(kind, link);
        // A name that has local data of another type exists, whatever upstream has proved.
        if kind == Kind::NxDomain && self.zone.local.covers(name.view()) {
            let records = LinkBuilder::default().records.finish();
            return Ok(Some(Entry { kind: Kind::NoData, authentic: false, records, ..entry }));
        }
        Ok(Some(entry))
    }

    /// The addresses in the additional section that may travel with an SRV answer, by owner.
    fn addresses(&self) -> HashMap<&Name, SmallVec<[&Record; 2]>> {
        let mut addresses = HashMap::<_, SmallVec<_>>::default();
        // The targets may be in another zone of the same server, as under Consul's `alt_domain`.
        // A copy from the shared cache may have come from any of the zone's upstreams.
        let all = &self.zone.config.upstreams[..];
        let upstreams = all.get(self.source).map_or(all, std::slice::from_ref);
        let is_ours = |name| upstreams.iter().any(|it| self.zone.routing.sends_to(name, it));
        for record in &self.response.additional {
            let signed = record.covers().filter(|_| self.question.dnssec.ok());
            if self.question.qtype == Type::SRV
                && matches!(signed.unwrap_or(record.rtype), Type::A | Type::AAAA)
                && is_ours(record.owner.view())
                && !self.zone.local.covers(record.owner.view())
            {
                let known = addresses.entry(&record.owner).or_default();
                let repeats =
                    |other: &&Record| other.rtype == record.rtype && other.data == record.data;
                // Every member with this target gets a copy, so the count needs a bound.
                if known.len() < MAX_ADDRESSES && !known.iter().any(repeats) {
                    known.push(record);
                }
            }
        }
        addresses
    }

    fn signatures<'r>(
        &self,
        section: &'r [Record],
        owner: &'r Name,
        rtype: Type,
    ) -> impl Iterator<Item = &'r Record> {
        let section = if self.question.dnssec.ok() { section } else { &[] };
        section
            .iter()
            .filter(move |record| record.covers() == Some(rtype) && record.owner == *owner)
            .take(MAX_PROOFS)
    }

    /// The proofs, if the records at `name` came from a wildcard. Their signatures then count fewer
    /// labels than the name has (RFC 4035 5.3.4).
    fn wildcard_proofs(&self, name: &Name) -> impl Iterator<Item = &Record> {
        let is_expanded = |record: &Record| {
            let labels = || name.labels().count() - usize::from(name.labels().next() == Some(b"*"));
            record.rtype == Type::RRSIG
                && record.owner == *name
                && record.data.get(3).is_some_and(|&signed| usize::from(signed) < labels())
        };
        let expanded = self.question.dnssec.ok() && self.response.answer.iter().any(is_expanded);
        self.proofs().filter(move |_| expanded)
    }

    /// What a validating client needs to believe a denial or a wildcard (RFC 4035 3.1.3).
    fn proofs(&self) -> impl Iterator<Item = &Record> {
        let section = if self.question.dnssec.ok() { &self.response.authority[..] } else { &[] };
        section
            .iter()
            .filter(|record| {
                matches!(record.covers().unwrap_or(record.rtype), Type::NSEC | Type::NSEC3)
            })
            .take(MAX_PROOFS)
    }

    fn speaks_for(&self, name: NameRef<'_>, qtype: Type) -> bool {
        self.zone.routing.route_question(name, qtype) == Some(self.zone.index)
            && !self.zone.local.covers(name)
    }

    /// Whether a DNAME at `name` may be shown: the name is this zone's, or no zone's.
    fn may_cite(&self, name: NameRef<'_>) -> bool {
        self.speaks_for(name, Type::DNAME) || self.zone.routing.route(name).is_none()
    }

    fn entry(&self, kind: Kind, link: LinkBuilder) -> Entry {
        // A negative answer without an SOA has no TTL, and is never fresh (RFC 2308 5).
        let mut ttl = link.ttl.map_or(0, |ttl| kind.bounded_ttl(ttl, &self.zone.config.policy));
        if kind.is_negative()
            && self.source > 0
            && self.zone.config.upstream_order == UpstreamOrder::Listed
        {
            ttl = ttl.min(SUBSTITUTE_NEGATIVE_TTL);
        }
        Entry {
            kind,
            qtype: self.question.qtype,
            dnssec: self.question.dnssec,
            records: link.records.finish(),
            authentic: self.response.authentic,
            ttl,
            received: self.received.into(),
            lag: self.received.since(self.requested).into(),
            source: self.source as u8,
            lease: None,
            last_asked: LastAsked::default(),
            marks: Default::default(),
        }
    }
}

/// Signatures of one RRset, or denial records of one reply. Each hit compares a chain's with one
/// another, so thousands of them would stall it.
const MAX_PROOFS: usize = 32;
/// In listed order, the highest TTL of a negative answer from any upstream but the first. The first
/// may know the name, and is to be asked again soon after it is back.
const SUBSTITUTE_NEGATIVE_TTL: u32 = 5;
/// For one SRV target.
const MAX_ADDRESSES: usize = 256;
/// Past this, a link's addresses are left out: no reply could hold them.
const MAX_LINK_LEN: usize = 1 << 18;

/// The records of a link so far, and the least of their TTLs (RFC 2181 5.2).
#[derive(Default)]
struct LinkBuilder {
    records: RecordsBuilder,
    ttl: Option<u32>,
}

impl LinkBuilder {
    fn push(&mut self, role: Role, record: &Record) {
        if role == Role::Address && self.records.len() > MAX_LINK_LEN {
            return;
        }
        self.records.push(role, record.owner.view(), record.rtype, &record.data);
        self.ttl = Some(self.ttl.map_or(record.ttl, |ttl| ttl.min(record.ttl)));
    }

    fn extend<'r>(&mut self, role: Role, records: impl Iterator<Item = &'r Record>) {
        records.for_each(|record| self.push(role, record));
    }
}

/// RFC 2181 5: an RRset has no duplicates. Most are so small that comparing all pairs is quickest.
fn remove_duplicates<'r>(records: &mut SmallVec<[&'r Record; 8]>) {
    let key = |record: &'r Record| (record.rtype, &record.data[..]);
    let repeats = |index| records[..index].iter().any(|it| key(it) == key(records[index]));
    if records.spilled() || (1..records.len()).any(repeats) {
        let mut seen = HashSet::with_capacity_and_hasher(records.len(), Default::default());
        records.retain(|record| seen.insert(key(record)));
    }
}

/// The CNAME that `dname` implies for `name` (RFC 6672 2.2), unless that is too long.
fn synthesize(name: &Name, dname: &Record) -> Option<Record> {
    let prefix = name.bytes().strip_suffix(dname.owner.bytes())?;
    let cname = Record {
        owner: name.clone(),
        rtype: Type::CNAME,
        ttl: dname.ttl,
        data: [prefix, &dname.data].concat().into(),
    };
    cname.target().map(|_| cname)
}
