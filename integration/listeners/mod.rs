//! The side that faces clients.

mod addresses;
mod lifecycle;
mod transports;

use crate::support::Test;

pub const MODULES: &[&[Test]] = &[addresses::TESTS, lifecycle::TESTS, transports::TESTS];
