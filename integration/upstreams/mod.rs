//! The side that faces upstreams.

mod chained;
mod connections;
mod encryption;
mod forgery;

use crate::support::Test;

pub const MODULES: &[&[Test]] =
    &[chained::TESTS, connections::TESTS, encryption::TESTS, forgery::TESTS];
