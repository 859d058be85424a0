//! The clients, which send queries to the resolver that is measured and check its replies.

pub mod check;
mod connection;
pub mod dnsperf;
pub mod paced;
mod saturate;
mod socket;

pub use connection::Transport;
pub use saturate::{Clients, Tally};
pub use socket::{LOSS_TIMEOUT, ask, client_socket, set_id};
