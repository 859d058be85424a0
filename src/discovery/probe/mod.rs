//! Finding the dead members of the names in use, so that answers can leave them out.
//!
//! `members` works out from a name's entries where its members listen, and `prober` connects to
//! them in rounds.

mod members;
mod prober;

pub use prober::{Connect, Prober, TcpConnect};
