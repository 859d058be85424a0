//! Turning a decision into a reply: the records, the response code and the Extended DNS Error.

use std::fmt::{self, Display};
use std::net::SocketAddr;
use std::time::Duration;

use smallvec::SmallVec;
use tracing::debug;

use super::rotation;
use super::stats::{Outcome, Unresolved};
use super::verdict::ChainFailure;
use super::walk::{Chain, LinkState, QuestionRef};
use crate::cache::Kind;
use crate::local::localhost;
use crate::refresh::MAX_ALIASES;
use crate::upstream::{Failure, ServiceName};
use crate::wire::{
    ExtendedError, Name, NameBuf, Query, Rcode, Records, RecordsBuilder, Reply, Role, TimedRecords,
    Type,
};

/// What a transport knows of whoever is asking.
#[derive(Debug, Clone, Copy)]
pub struct Client {
    pub addr: SocketAddr,
    pub allowed: bool,
    /// The most that a datagram to it may carry, whatever it advertises. `None` over a stream.
    pub max_datagram: Option<u16>,
    /// Whether the transport has room for one more query that waits.
    pub may_wait: bool,
}

/// A query, its client, and the buffer that its reply is appended to.
pub(super) struct Responder<'a> {
    pub query: &'a Query<'a>,
    pub client: &'a Client,
    pub out: &'a mut Vec<u8>,
}

impl Responder<'_> {
    /// Gives a whole chain. `edited` replaces the records of its last link, if members are left out.
    pub fn answer(
        &mut self,
        chain: &Chain<'_>,
        edited: Option<&Records>,
        outcome: Outcome,
        failure: Option<&Failure>,
    ) {
        let age = (outcome == Outcome::Stale).then(|| StaleText { age: Age::of(chain), failure });
        let mut links = SmallVec::<[_; MAX_ALIASES + 1]>::new();
        // AD promises that these are the records that upstream validated, and that they are current.
        let (mut kind, mut authentic) = (Kind::Data, age.is_none() && edited.is_none());
        for link in &chain.links {
            links.push(TimedRecords { records: &link.entry.records, ttl: link.ttl });
            kind = link.entry.kind;
            authentic &= link.entry.authentic;
        }
        if let (Some(edited), Some(last)) = (edited, links.last_mut()) {
            last.records = edited;
        }
        let code = if kind == Kind::NxDomain {
            ExtendedError::STALE_NXDOMAIN
        } else {
            ExtendedError::STALE
        };
        let reply = Reply {
            rcode: kind.rcode(),
            chain: &links,
            turn: self.turn(chain),
            authentic,
            // RFC 1035 4.1.1: AA speaks for the first name, and we claim only what is configured.
            authoritative: chain.links.first().is_some_and(|first| first.zone.is_none())
                && !localhost::covers(chain.question.name),
            extended_error: age.as_ref().map(|age| ExtendedError { code, text: age }),
        };
        self.write(&reply, outcome.into());
    }

    pub fn fail(&mut self, failure: &ChainFailure) {
        let reply = Reply::empty(Rcode::SERVFAIL, Some(extended_error(failure)));
        self.write(&reply, Outcome::Failure.into());
    }

    /// Gives a negative answer in the place of a failure. Its SOA has TTL 0, so nobody caches it.
    pub fn deny(&mut self, rcode: Rcode, zone: &Name, failure: &ChainFailure) {
        let mut soa = RecordsBuilder::default();
        // The root as both of its names, and zero for the serial and each timer.
        soa.push(Role::Authority, zone.view(), Type::SOA, &[0; 22]);
        let chain = &[TimedRecords { records: &soa.finish(), ttl: 0 }];
        let reply = Reply { chain, ..Reply::empty(rcode, Some(extended_error(failure))) };
        self.write(&reply, Outcome::Failure.into());
    }

    /// Replies to a query that no zone deals with.
    pub fn without_zone(&mut self, reason: Unresolved) {
        use ExtendedError as Error;
        let refused = |code, text| (Rcode::REFUSED, Some(Error { code, text }));
        let (rcode, error) = match reason {
            // The first gets no reply, and the other two get a chain.
            Unresolved::Ignored | Unresolved::Localhost | Unresolved::Local => return,
            Unresolved::Malformed => (Rcode::FORMERR, None),
            Unresolved::Opcode => (Rcode::NOTIMP, None),
            Unresolved::EdnsVersion => (Rcode::BADVERS, None),
            // These have no text, so that a forged query cannot draw a much larger reply.
            Unresolved::Denied => refused(Error::PROHIBITED, &""),
            Unresolved::Unsupported => refused(Error::NOT_SUPPORTED, &""),
            Unresolved::Unrouted => refused(Error::NOT_AUTHORITATIVE, &"no zone serves this name"),
            Unresolved::NotCached => {
                refused(Error::NOT_AUTHORITATIVE, &"not cached, and RD is clear")
            }
            Unresolved::Loop => refused(Error::OTHER, &"forwarding loop"),
        };
        self.write(&Reply::empty(rcode, error), reason.into());
    }

    /// Which member of the chain's last link comes first.
    fn turn(&self, chain: &Chain<'_>) -> u32 {
        let (QuestionRef { name, qtype, .. }, links) = (chain.question, &chain.links[..]);
        let keeps_order = match links {
            [] => true,
            [.., last] if !last.rotate => true,
            [.., alias, _] => {
                alias.entry.target().is_some_and(|name| ServiceName::is_prepared_query(name.view()))
            }
            [_] => ServiceName::is_prepared_query(name),
        };
        // UDP and TCP count their turns apart. Otherwise a client that is sent from one to the
        // other would see only every second member first.
        let question = (name, qtype, self.client.max_datagram.is_some());
        if keeps_order { 0 } else { rotation::next_turn(question) }
    }

    fn write(&mut self, reply: &Reply<'_>, outcome: &'static str) {
        let limit = self.client.max_datagram.map_or(u16::MAX, |max| max.min(self.query.udp_size()));
        reply.write(self.query, limit, self.out);
        debug!(
            client = %self.client.addr,
            name = NameBuf::from_wire(&self.query.question).map(tracing::field::display),
            qtype = %self.query.qtype,
            rcode = %reply.rcode,
            outcome,
            "query"
        );
    }
}

/// How old a chain's oldest stale link is. It is unknown if upstream's data was the stale part.
pub(super) struct Age(pub Option<Duration>);

impl Age {
    pub fn of(chain: &Chain<'_>) -> Self {
        let ages = chain.links.iter().filter_map(|link| match link.state {
            LinkState::Stale { age } => Some(age),
            _ => None,
        });
        Self(ages.max())
    }
}

/// The text of a stale answer's Extended DNS Error.
struct StaleText<'a> {
    age: Age,
    failure: Option<&'a Failure>,
}

impl Display for StaleText<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.age {
            Age(Some(age)) => write!(f, "age {}s", age.as_secs())?,
            Age(None) => f.write_str("stale at upstream")?,
        }
        // Upstream looks healthy in these cases, so whoever reads this needs the reason.
        let failure = self.failure.filter(|failure| failure.is_answer());
        failure.map_or(Ok(()), |failure| write!(f, "; {failure}"))
    }
}

fn extended_error(failure: &ChainFailure) -> ExtendedError<'_> {
    let code = match failure {
        ChainFailure::Refresh(refresh) if refresh.held => ExtendedError::CACHED_ERROR,
        ChainFailure::Refresh(refresh) => refresh.failure.code(),
        ChainFailure::Down => ExtendedError::NO_REACHABLE_AUTHORITY,
        ChainFailure::Unrouted | ChainFailure::TooLong => ExtendedError::OTHER,
    };
    ExtendedError { code, text: failure }
}
