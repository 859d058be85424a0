//! The programs that are measured: how each is found, configured and started.

mod config;
mod program;
mod server;

pub use config::{CONSUL_SERVICE, Setup, Stale};
pub use program::{Program, Resolver};
pub use server::Server;
