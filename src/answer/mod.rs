//! The read side: from a client's query to its reply.
//!
//! Every transport calls [`Resolver::serve`]. `lookup` then takes three steps. `walk` follows the question
//! through the cache, link by link. `verdict` decides whether the client gets that chain now, waits
//! or fails, and has the write side (`refresh`) start whatever is needed. `reply` writes the
//! result. A client that must wait becomes a `waiter`, which repeats the lookup when it wakes.
//! `explain` takes the first two steps for an operator, and starts nothing.

mod explain;
mod fleet_wait;
mod lookup;
mod progress;
mod reply;
mod resolver;
mod rotation;
mod routes;
mod stats;
mod verdict;
mod veto;
mod waiter;
mod walk;
mod zone;

pub use explain::{Explanation, Prediction};
pub use reply::Client;
pub use resolver::Resolver;
pub use routes::Routes;
pub use stats::{Outcome, StaleReason};
pub use veto::Vetoes;
pub use waiter::Waiter;
pub use zone::{Dead, Zone};
