//! In front of a real cluster: three Consul servers and a client agent, with ACLs that deny by
//! default. `CONSUL` names the binary.
//!
//! Each test starts one cluster in a network namespace of its own, and breaks it in several ways.
//! For each it prints what Consul said and what clients got, which is the table in docs/consul.md.

mod clients;
mod consul;
mod denials;
mod load;
mod node;
mod replicas;
mod silence;

use crate::support::Test;

pub const MODULES: &[&[Test]] = &[denials::TESTS, replicas::TESTS, silence::TESTS];
