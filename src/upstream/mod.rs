//! Asking a zone's upstreams: which one, how often, and over what.
//!
//! [`Upstreams::ask`] runs one `race` among a zone's servers. Each `server` has its `health` and a
//! `channel`, which is the seam between this policy and the sockets. The real channel is in
//! `network`: it sends over `datagram` sockets, or has the `dialer` keep a `pipeline` (TCP or TLS)
//! or an `https` connection open.

mod attempt;
mod channel;
mod connector;
mod datagram;
mod dialer;
mod failure;
mod health;
mod https;
mod mux;
mod network;
mod pipeline;
mod race;
mod routing;
mod server;
mod service_name;
mod socket_budget;
mod upstreams;

pub use channel::{Channel, Dial};
#[cfg(any(test, fuzzing))]
pub use channel::{Timing, Transport};
pub use connector::Connector;
pub use failure::{Doubt, Failure, FailureKind};
pub use network::Network;
pub use race::{Answer, Grade, RaceOptions};
pub use routing::RoutingTable;
pub use service_name::ServiceName;
pub use upstreams::Upstreams;
