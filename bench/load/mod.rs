//! The clients, which send queries to the resolver that is measured and check its replies.

pub mod check;
pub mod dnsperf;
mod link;
pub mod paced;
mod saturate;
mod socket;

pub use link::Transport;
pub use saturate::{Clients, Tally};
pub use socket::{PATIENCE, ask, client_socket, set_id};
