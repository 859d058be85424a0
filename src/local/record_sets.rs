//! Records gathered into sets, and packed as entries that are ready to be served.
//!
//! hickory-server's in-memory zone gathers the records: it drops duplicates, and keeps a CNAME from
//! standing beside other data. Its lookup is not used. That lets a wildcard answer for names that
//! exist, gives NXDOMAIN for a type that a wildcard lacks, and scans the zone for each denial.

use foldhash::HashMap;
use hickory_proto::rr::{self, RData, RecordType, RrKey};
use hickory_proto::serialize::binary::{BinEncodable, BinEncoder, NameEncoding};
use hickory_server::store::in_memory::InMemoryZoneHandler;
use hickory_server::zone_handler::{AxfrPolicy, ZoneType};

use super::answer;
use super::zone_file::Record;
use crate::cache::{EntryRef, Kind};
use crate::config::error::{Error, Location};
use crate::wire::{Name, NameRef, RecordsBuilder, Role, Type};

/// The most records of one name and type.
const MAX_SET_LEN: usize = 4096;
/// The most addresses that are sent with one target of an SRV record.
const MAX_TARGET_ADDRESSES: usize = 16;

#[derive(Default)]
pub struct RecordSets {
    /// Each ancestor of a name is here too, with no sets unless it has records of its own.
    by_name: HashMap<Name, Vec<RecordSet>>,
    pub records: usize,
}

/// The records of one name and type.
pub struct RecordSet {
    pub entry: EntryRef,
    /// Of the first record.
    pub location: Location,
}

impl RecordSets {
    pub fn new(origin: &Name, records: Vec<Record>) -> Result<Self, Error> {
        let mut zone: InMemoryZoneHandler =
            InMemoryZoneHandler::empty(origin.to_hickory(), ZoneType::Primary, AxfrPolicy::Deny);
        let mut locations = HashMap::default();
        for Record { owner, ttl, data, location } in records {
            let record = rr::Record::from_rdata(owner.to_hickory(), ttl, data);
            let key = RrKey::new((&record.name).into(), record.record_type());
            if let Err(reason) = insert(&mut zone, &key, record) {
                return Err(Error::Syntax { location, reason: format!("{owner} {reason}") });
            }
            locations.entry(key).or_insert(location);
        }

        let (mut sets, gathered) = (Self::default(), &*zone.records_get_mut());
        for (key, set) in gathered {
            let owner = Name::from(set.name());
            let location = locations.remove(key).expect("each set has a first record");
            let addresses = |target: &rr::Name, rtype| {
                let set = gathered.get(&RrKey::new(target.into(), rtype));
                set.map(|set| &**set)
            };
            match pack(&owner, set, addresses) {
                Ok(entry) => sets.add(owner, RecordSet { entry, location }),
                Err(reason) => return Err(Error::Syntax { location, reason }),
            }
            sets.records += set.records_without_rrsigs().count();
        }
        Ok(sets)
    }

    /// The sets of `name`. The slice is empty if the name only has other names below it.
    pub fn at(&self, name: NameRef<'_>) -> Option<&[RecordSet]> {
        self.by_name.get(name.bytes()).map(Vec::as_slice)
    }

    /// The sets of `*.parent`.
    pub fn at_wildcard(&self, parent: NameRef<'_>) -> Option<&[RecordSet]> {
        self.at(parent.child(b"*")?.view())
    }

    pub fn iter(&self) -> impl Iterator<Item = (NameRef<'_>, &RecordSet)> {
        self.by_name.iter().flat_map(|(name, sets)| sets.iter().map(|set| (name.view(), set)))
    }

    fn add(&mut self, owner: Name, set: RecordSet) {
        for ancestor in owner.suffixes().skip(1) {
            self.by_name.entry(ancestor.owned()).or_default();
        }
        self.by_name.entry(owner).or_default().push(set);
    }
}

/// The one of a name's `sets` that answers `qtype`. For ANY, that is any one (RFC 8482 4.1).
pub fn select(sets: &[RecordSet], qtype: Type) -> Option<&RecordSet> {
    sets.iter().find(|RecordSet { entry, .. }| {
        entry.qtype == qtype || entry.kind == Kind::Alias || qtype == Type::ANY
    })
}

/// Adds `record` to the set `key`. The error continues a sentence that starts with its name.
fn insert(zone: &mut InMemoryZoneHandler, key: &RrKey, record: rr::Record) -> Result<(), String> {
    let rtype = key.record_type;
    if let Some(set) = zone.records_get_mut().get(key) {
        if set.records_without_rrsigs().any(|known| known.data == record.data) {
            return Ok(());
        }
        // hickory would replace the first of these without a word, as a dynamic update does.
        if matches!(rtype, RecordType::CNAME | RecordType::SOA) {
            return Err(format!("has a second {rtype}"));
        }
        if set.records_without_rrsigs().count() == MAX_SET_LEN {
            return Err(format!("has more than {MAX_SET_LEN} {rtype} records"));
        }
    }
    match zone.upsert_mut(record, 0) {
        true => Ok(()),
        false => Err("has both a CNAME and other records".to_owned()),
    }
}

/// The entry for `set`. Its TTL is the least of its records' (RFC 2181 5.2).
fn pack<'a>(
    owner: &Name,
    set: &'a rr::RecordSet,
    addresses: impl Fn(&rr::Name, RecordType) -> Option<&'a rr::RecordSet>,
) -> Result<EntryRef, String> {
    let (mut packed, mut ttl) = (RecordsBuilder::default(), u32::MAX);
    let mut push = |role, record: &rr::Record| {
        ttl = ttl.min(record.ttl);
        let rtype = Type(record.record_type().into());
        wire_form(&record.data).map(|data| packed.push(role, owner.view(), rtype, &data))
    };
    for record in set.records_without_rrsigs() {
        push(Role::Member, record)?;
        if let RData::SRV(srv) = &record.data {
            let sets = [RecordType::A, RecordType::AAAA].map(|rtype| addresses(&srv.target, rtype));
            for set in sets.into_iter().flatten() {
                // A part of a set must not be sent as if it were the whole.
                if set.records_without_rrsigs().count() <= MAX_TARGET_ADDRESSES {
                    set.records_without_rrsigs()
                        .try_for_each(|record| push(Role::Address, record))?;
                }
            }
        }
    }
    let rtype = Type(set.record_type().into());
    let kind = if rtype == Type::CNAME { Kind::Alias } else { Kind::Data };
    Ok(answer::entry(kind, rtype, packed, ttl))
}

/// The encoder refuses to write more than the 65,535 bytes that a record can have.
fn wire_form(data: &RData) -> Result<Vec<u8>, String> {
    let mut bytes = Vec::new();
    let mut encoder = BinEncoder::new(&mut bytes);
    encoder.set_name_encoding(NameEncoding::Uncompressed);
    data.emit(&mut encoder).map_err(|error| format!("the record cannot be encoded: {error}"))?;
    Ok(bytes)
}
