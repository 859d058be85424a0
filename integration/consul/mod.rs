//! In front of Consul.

mod empty;
mod members;
mod probes;
mod recorded;
mod watch;

use crate::support::Test;

pub const MODULES: &[&[Test]] =
    &[watch::TESTS, empty::TESTS, members::TESTS, probes::TESTS, recorded::TESTS];
