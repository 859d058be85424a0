//! DNS messages as bytes: reading queries and upstream replies, and writing replies to clients.
//!
//! A client's packet is read into a [`Query`]. On a miss, a [`Request`] goes upstream and its
//! [`Response`] is packed into [`Records`], which is what the cache stores. A [`Reply`] writes a
//! chain of those for the client without decoding them. This module does no I/O.

mod codes;
mod compression;
mod format;
mod name;
mod query;
mod records;
mod reply;
mod sections;
mod upstream;

pub use codes::{ExtendedError, Rcode, Type};
pub use format::{ADVERTISED_SIZE, DNS_MESSAGE, marked_truncated, put_frame, take_frame};
pub use name::{Name, NameBuf, NameRef};
pub use query::{Dnssec, Query, Question, Rejection};
pub use records::{Member, Records, RecordsBuilder, Role};
pub use reply::Reply;
pub use sections::TimedRecords;
pub use upstream::{Record, Request, Response, Unusable};
