//! All that can be seen of the resolver from outside, in order.

use std::collections::BTreeSet;
use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use hickory_proto::op::{Message, Query};
use hickory_proto::rr::RecordType;
use parking_lot::Mutex;

use super::text;
use crate::base::clock::{Clock, Time};
use crate::cache::Selector;
use crate::discovery::consul::api::Mode;

#[derive(Clone)]
pub struct Trace {
    clock: Clock,
    start: Time,
    events: Arc<Mutex<Vec<(Duration, Event)>>>,
    pub(super) asked_types: Arc<Mutex<BTreeSet<RecordType>>>,
}

pub enum Event {
    Asked(Message),
    Replied(Message),
    Sent(Arc<Send>),
    Ended(Arc<Send>, Ending),
    /// The registry is asked about a service.
    Read(String, Mode),
    /// A watch hears a service's addresses, or something that proves nothing.
    Reported(String, Option<Vec<IpAddr>>),
    Probed(SocketAddr),
    Flushed(Selector),
    Configured,
    Stopped,
}

/// One query to an upstream.
pub struct Send {
    /// The sends of one refresh share this.
    pub task: tokio::task::Id,
    pub upstream: Arc<str>,
    pub port: u16,
    pub stream: bool,
    pub message: Message,
    /// It is for A or AAAA, and no client has asked for that type yet.
    pub other_family: bool,
}

pub enum Ending {
    Reply(Message),
    Garbage,
    Unreachable,
    /// The resolver stopped waiting.
    GivenUp,
}

impl Trace {
    pub(super) fn new(clock: &Clock) -> Self {
        Self {
            clock: clock.clone(),
            start: clock.now(),
            events: Arc::default(),
            asked_types: Arc::default(),
        }
    }

    /// The time since the world began, suspend included.
    pub fn now(&self) -> Duration {
        self.clock.now().since(self.start)
    }

    /// What has happened since the last call.
    pub fn take(&self) -> Vec<(Duration, Event)> {
        std::mem::take(&mut self.events.lock())
    }

    pub(super) fn len(&self) -> usize {
        self.events.lock().len()
    }

    pub(super) fn note(&self, event: Event) {
        self.events.lock().push((self.now(), event));
    }
}

impl Event {
    /// Whether this is a query to an upstream, other than a routine one.
    pub fn is_query(&self) -> bool {
        matches!(self, Self::Sent(send) if !send.is_routine())
    }
}

impl Send {
    pub fn query(&self) -> &Query {
        &self.message.queries[0]
    }

    /// Whether it is routine work that a test need not list: a health check, a query for the
    /// sentinel, or the address family that the test never asks about.
    pub fn is_routine(&self) -> bool {
        self.is_health_check() || self.is_for_sentinel() || self.other_family
    }

    pub fn is_for_sentinel(&self) -> bool {
        let name = text::of_name(&self.query().name);
        name.starts_with("consul.service.") || name.starts_with("kubernetes.default.svc.")
    }

    pub fn is_health_check(&self) -> bool {
        self.query().name.iter().next().is_some_and(|label| label.starts_with(b"holdfast-probe-"))
    }
}

impl fmt::Display for Event {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Asked(query) => {
                write!(f, "client {} asks {}", query.metadata.id, text::of_question(query))
            }
            Self::Replied(reply) => {
                write!(f, "client {} gets {}", reply.metadata.id, text::of_reply(reply))
            }
            Self::Sent(send) => write!(f, "{send} is sent"),
            Self::Ended(send, Ending::Reply(reply)) => {
                write!(f, "{send} gets {}", text::of_reply(reply))
            }
            Self::Ended(send, Ending::Garbage) => write!(f, "{send} gets garbage"),
            Self::Ended(send, Ending::Unreachable) => write!(f, "{send} is refused"),
            Self::Ended(send, Ending::GivenUp) => write!(f, "{send} is given up"),
            Self::Read(service, mode) => write!(f, "the watch reads {service} {mode:?}"),
            Self::Reported(service, members) => write!(f, "the watch hears {service} {members:?}"),
            Self::Probed(member) => write!(f, "{member} is probed"),
            Self::Flushed(selector) => write!(f, "flush {selector:?}"),
            Self::Configured => f.write_str("the configuration is read"),
            Self::Stopped => f.write_str("the resolver stops"),
        }
    }
}

impl fmt::Display for Send {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let query = if self.is_health_check() {
            "a health check".into()
        } else {
            text::of_question(&self.message)
        };
        let transport = if self.stream { " over TCP" } else { "" };
        write!(f, "{query} to {}:{}{transport}", self.upstream, self.port)
    }
}
