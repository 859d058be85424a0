//! The shared cache: a copy of the fleet's answers on a Redis or Valkey server, for a host that has
//! none of its own in an outage. `docs/fleet.md` gives the rules and the format.
//!
//! The rest of the program only touches the queues of a [`SharedZone`]: names to write, names to
//! read, and flushes. One thread, which [`Fleet`] owns, empties those queues in a `session` with the
//! server, so no answer ever waits for a write. This module moves answers and checks their form.
//! Which answers are shared, and when the copy is read, is decided in `refresh::sharing`.

mod batch;
mod client;
mod flushes;
mod health;
mod pacer;
mod reads;
mod redis;
mod server;
mod session;
#[cfg(test)]
pub mod simulated;
mod state;
#[cfg(test)]
mod tests;
pub mod value;
mod writes;
mod zone;

pub use self::redis::{LookUp, Redis};
pub use client::Fleet;
pub use health::Condition;
pub use reads::{PATIENCE, Read};
#[cfg(any(test, fuzzing))]
pub use server::ServerTime;
pub use value::{Item, Scope, SharedAnswer};
pub use zone::{LocalZone, SharedZone};
