//! What the tests share: the binary, its peers, and clients of both.

#[macro_use]
mod runner;

#[macro_use]
mod agent;
mod certificates;
mod client;
pub mod consul;
mod holdfast;
pub mod http;
mod message;
mod namespace;
mod peers;
mod ports;
mod process;
mod relay;
mod setup;
mod upstream;
mod wait;

pub use hickory_proto::op::ResponseCode::{NXDomain, NoError, Refused, ServFail};
pub use hickory_proto::rr::RecordType::{A, AAAA, SRV};
pub use nix::sys::signal::Signal::{SIGCONT, SIGHUP, SIGINT, SIGKILL, SIGSTOP, SIGTERM};

pub use agent::{Agent, member, members};
pub use certificates::{CLIENT_CERTIFICATE, Certificates, SERVER_NAME, TRUSTED};
pub use client::{Connection, Endpoint, Listeners, Stream, Transport, frame};
pub use holdfast::Holdfast;
pub use message::{Reply, answer, plain_query, query, record};
pub use namespace::Namespace;
pub use peers::Peer;
pub use ports::{free_addr, free_port};
pub use process::{Process, run_to_end, tool};
pub use relay::{Fault, Relay};
pub use runner::{RUNTIME, Test, run, skip, skip_even_in_ci, take_turn};
pub use setup::{BINARY, Setup};
pub use upstream::{ADDRESS, Asked, Upstream};
pub use wait::{PATIENCE, wait_for, wait_until};
