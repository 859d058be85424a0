//! The data of a simulated upstream, and the lookup of RFC 1034 4.3.2 in it.

use foldhash::HashMap;
use hickory_proto::op::Query;
use hickory_proto::rr::rdata::CNAME;
use hickory_proto::rr::{Name, RData, Record, RecordType};
use hickory_proto::serialize::binary::BinDecodable;

use super::text::opaque;

#[derive(Default)]
pub struct Records(HashMap<Name, Vec<Record>>);

impl Records {
    /// Replaces the RRsets that `records` belong to.
    pub fn set(&mut self, records: Vec<Record>) {
        for record in &records {
            self.remove(&record.name, Some(record.record_type()));
        }
        for record in records {
            self.0.entry(record.name.clone()).or_default().push(record);
        }
    }

    pub fn remove(&mut self, name: &Name, only: Option<RecordType>) {
        if let Some(records) = self.0.get_mut(name) {
            records.retain(|record| only.is_some_and(|only| only != record.record_type()));
        }
    }

    pub fn at(&self, name: &Name) -> &[Record] {
        self.0.get(name).map_or(&[], Vec::as_slice)
    }

    pub fn names(&self) -> impl Iterator<Item = &Name> {
        self.0.keys()
    }

    pub fn addresses(&self, name: &Name) -> impl Iterator<Item = &Record> {
        self.at(name).iter().filter(|record| record.data.ip_addr().is_some())
    }

    /// The answer section, and the name at which the data ran out, if it did.
    pub fn follow(&self, query: &Query, signed: bool) -> (Vec<Record>, Option<Name>) {
        let (mut answers, mut name) = (Vec::<Record>::new(), query.name.clone());
        while !answers.iter().any(|record| record.name == name) {
            // Data comes before an alias, since Consul has SRV records beside its CNAMEs.
            let data = self.rrset(&name, query.query_type, signed);
            if !data.is_empty() {
                answers.extend(data);
                break;
            }
            let mut alias = self.rrset(&name, RecordType::CNAME, signed);
            if alias.is_empty() {
                alias.extend(self.redirection(&name).into_iter().flatten());
            }
            let Some(target) = alias.iter().find_map(|record| match &record.data {
                RData::CNAME(target) => Some(target.0.clone()),
                _ => None,
            }) else {
                return (answers, Some(name));
            };
            answers.extend(alias);
            name = target;
        }
        (answers, None)
    }

    fn rrset(&self, name: &Name, rtype: RecordType, signed: bool) -> Vec<Record> {
        let covered = u16::from(rtype).to_be_bytes();
        let belongs = |record: &&Record| {
            record.record_type() == rtype
                || signed && opaque(record, RecordType::RRSIG) == Some(&covered)
        };
        self.at(name).iter().filter(belongs).cloned().collect()
    }

    /// A DNAME at the parent of `name`, and the CNAME that it implies.
    fn redirection(&self, name: &Name) -> Option<[Record; 2]> {
        self.at(&name.base_name()).iter().find_map(|dname| {
            let parent = Name::from_bytes(opaque(dname, RecordType::DNAME)?).ok()?;
            let target = CNAME(parent.prepend_label(name.iter().next()?).ok()?);
            Some([dname.clone(), Record::from_rdata(name.clone(), dname.ttl, RData::CNAME(target))])
        })
    }
}
