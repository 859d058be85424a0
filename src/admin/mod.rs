//! What an operator can see and do: the control socket, and metrics over HTTP.
//!
//! A command arrives in `control` as a request of `protocol`, and `commands` carries it out.
//! `http` serves `metrics` and the health checks. The other end of the control socket is in `cli`.

mod commands;
mod context;
pub mod control;
mod entries;
mod fleet;
pub mod http;
mod metrics;
pub mod protocol;
mod status;

pub use context::{Admin, Event, Phase, Process};
