//! What the tests share: the binary, its peers, and clients of both.

#![allow(dead_code, unused_imports)]

#[macro_use]
mod runner;

mod certificates;
mod client;
pub mod consul;
mod holdfast;
pub mod http;
mod message;
mod namespace;
mod ports;
mod process;
mod setup;
mod upstream;
mod wait;

pub use hickory_proto::op::ResponseCode::{NXDomain, NoError, Refused, ServFail};
pub use hickory_proto::rr::RecordType::{A, AAAA, SRV};
pub use nix::sys::signal::Signal::{SIGCONT, SIGHUP, SIGINT, SIGKILL, SIGSTOP, SIGTERM};

pub use certificates::{Certificates, SERVER_NAME, TRUSTED};
pub use client::{Connection, Endpoint, Listeners, Transport, frame};
pub use holdfast::{BINARY, Holdfast};
pub use message::{Reply, answer, query, record};
pub use namespace::Namespace;
pub use ports::{free_addr, free_port};
pub use process::{Output, Process, run_to_end, tool};
pub use runner::{RUNTIME, Test, run, skip, skip_even_in_ci};
pub use setup::Setup;
pub use upstream::{ADDRESS, Asked, Upstream};
pub use wait::{PATIENCE, wait_for, wait_until};
