//! What a registry must provide in order to be watched.
//!
//! A registry does three things. It maps a DNS name to a [`Service`], it reports a stream of
//! [`Event`]s for a service, and through a [`Listing`] it says whether an entry agrees with it.

use std::fmt;
use std::sync::Arc;

use futures_util::future::BoxFuture;

use crate::base::clock::{Clock, Time};
use crate::cache::Entry;
use crate::wire::Name;

/// One zone's registry.
pub trait Registry: Send + Sync {
    /// The service that `name` is about, or `None` for a name that cannot be watched.
    fn service_of(&self, name: &Name) -> Option<Service>;

    /// Whether `name` calls for a watch of its service even though DNS denies it.
    fn if_denied(&self, name: &Name) -> IfDenied;

    /// The most services to watch at once, among all the zones that have this registry.
    fn max_watches(&self) -> usize;

    /// Reports the service's events to `to` until the future is dropped. It reconnects by itself.
    fn follow<'a>(&'a self, service: &'a Service, to: &'a dyn Subscriber) -> BoxFuture<'a, ()>;
}

/// The key of a watch. All the names and types of one service share it.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Service {
    pub name: String,
    /// The part of the registry in which the name is unique, such as a datacenter.
    pub scope: Option<String>,
}

#[derive(PartialEq)]
pub enum IfDenied {
    Watch,
    /// Only if DNS does not deny this other name too.
    WatchIfExists(Name),
    /// It only shares a watch that another name has called for.
    Ignore,
}

/// What the registry had for one service at one moment.
pub trait Listing: Send + Sync {
    /// Whether DNS should give `entry` for `name`. `None` if the listing does not decide that.
    fn agrees(&self, name: &Name, entry: &Entry) -> Option<bool>;

    /// Whether `name` exists in DNS. `None` if that depends on how the DNS server is set up.
    fn has(&self, name: &Name) -> Option<bool>;

    /// Whether none of the service's names exists.
    fn is_empty(&self) -> bool;
}

/// The receiving end of one service's events.
pub trait Subscriber: Sync {
    fn report(&self, event: Event);

    /// Whether the watch grants no lease until it hears [`Event::Confirmed`].
    fn wants_confirmation(&self) -> bool;

    /// Completes when a denial is waiting to be checked. The registry then makes a consistent read
    /// at once, even between reconnects, reports what it found, and reports [`Event::ReadEnded`].
    fn read_requested(&self) -> BoxFuture<'_, ()>;

    /// The clock that proofs are timed by.
    fn clock(&self) -> &Clock;
}

pub enum Event {
    /// The first listing, or one that differs from the last.
    Listed(Arc<dyn Listing>),
    /// The service has changed in some way that its listing does not show.
    Changed,
    /// The last listing is empty, and the registry's version is no later than when it had members.
    /// So they were lost rather than removed. This stands until the next listing.
    Lost,
    /// The last listing was still right at this time. It also ends any failure.
    Proof(Time),
    /// The registry replied, but for this reason its reply is no proof.
    Unproven(&'static str),
    /// The same, where the reason is that the server is without a leader.
    Leaderless(&'static str),
    /// A request failed, with this cause.
    Failed(String),
    /// A request got no reply. Unlike a failure, this lets the lease run to the end of its term.
    TimedOut(String),
    /// The stream may have missed something.
    Doubted,
    /// A consistent read, which no lagging replica can answer, matched the last listing.
    Confirmed,
    /// A consistent read differed from the last listing.
    Contradicted,
    /// The requested read that began at this time is over, whether or not it succeeded.
    ReadEnded(Time),
}

impl fmt::Display for Service {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.name)?;
        self.scope.iter().try_for_each(|scope| write!(f, "@{scope}"))
    }
}
