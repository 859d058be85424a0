//! Other people's clients, each through an outage.

mod haproxy;
mod libc;
mod tools;

use crate::support::Test;

pub const MODULES: &[&[Test]] = &[haproxy::TESTS, libc::TESTS, tools::TESTS];
