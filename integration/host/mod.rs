//! What a host's only resolver does besides forwarding.

mod host_names;
mod local;
mod nameservers;

use crate::support::Test;

pub const MODULES: &[&[Test]] = &[nameservers::TESTS, host_names::TESTS, local::TESTS];
