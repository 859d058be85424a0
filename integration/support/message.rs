//! Making DNS messages, and reading what tests want from them.

use std::ops::Deref;

use hickory_proto::op::{Edns, Message, OpCode, Query, ResponseCode};
use hickory_proto::rr::rdata::opt::{EdnsCode, EdnsOption};
use hickory_proto::rr::{Name, RData, Record, RecordType};

/// With RD, and with room for any reply.
pub fn query(name: &str, kind: RecordType) -> Message {
    let mut message = plain_query(name, kind);
    message.edns.insert(Edns::new()).set_max_payload(u16::MAX);
    message
}

/// With RD, and without EDNS.
pub fn plain_query(name: &str, kind: RecordType) -> Message {
    let mut message = Message::query();
    message.metadata.recursion_desired = true;
    message.add_query(Query::query(absolute(name), kind));
    message
}

/// A NOERROR reply.
pub fn answer(query: &Message, records: impl IntoIterator<Item = Record>) -> Message {
    let mut reply = Message::response(query.id, OpCode::Query);
    reply.metadata.recursion_available = true;
    reply.add_queries(query.queries.clone()).add_answers(records);
    reply
}

/// From text such as `web.test. 60 A 192.0.2.1`.
pub fn record(text: &str) -> Record {
    let [name, ttl, kind, data] = Vec::from_iter(text.splitn(4, ' '))[..] else {
        panic!("{text:?} is not a name, a TTL, a type and data");
    };
    let data = RData::try_from_str(kind.parse().unwrap(), data).unwrap();
    Record::from_rdata(absolute(name), ttl.parse().unwrap(), data)
}

#[derive(Debug)]
pub struct Reply(Message);

impl Reply {
    pub fn read(wire: &[u8]) -> Self {
        Self(Message::from_vec(wire).unwrap())
    }

    pub fn rcode(&self) -> ResponseCode {
        self.response_code
    }

    /// The name that was asked, without its last dot.
    pub fn name(&self) -> String {
        self.queries[0].name.to_ascii().trim_end_matches('.').to_owned()
    }

    /// The data of the answers as text. Sorted, since members rotate.
    pub fn data(&self) -> Vec<String> {
        sorted_data(&self.answers)
    }

    pub fn additional_data(&self) -> Vec<String> {
        sorted_data(&self.additionals)
    }

    /// Whether it has Extended DNS Error 3 or 19.
    pub fn is_stale(&self) -> bool {
        let error = self.edns.as_ref().and_then(|edns| edns.option(EdnsCode::from(15)));
        matches!(error, Some(EdnsOption::Unknown(_, value)) if matches!(value[..], [0, 3 | 19, ..]))
    }
}

impl Deref for Reply {
    type Target = Message;

    fn deref(&self) -> &Message {
        &self.0
    }
}

fn sorted_data(records: &[Record]) -> Vec<String> {
    let mut data = Vec::from_iter(records.iter().map(|record| record.data.to_string()));
    data.sort();
    data
}

fn absolute(name: &str) -> Name {
    Name::from_ascii(format!("{}.", name.trim_end_matches('.'))).unwrap()
}
