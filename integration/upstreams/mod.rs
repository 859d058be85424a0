//! The side that faces upstreams.

mod chained;
mod connections;
mod differential;
mod encryption;
mod forgery;

use crate::support::Test;

pub const MODULES: &[&[Test]] =
    &[chained::TESTS, connections::TESTS, differential::TESTS, encryption::TESTS, forgery::TESTS];
