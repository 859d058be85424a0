//! Each stated limit, tried at ten times its value.

mod connections;
mod descriptors;
mod discovery;
mod logs;
mod queries;
mod siege;
mod slow;
mod threads;

use crate::support::Test;

pub const MODULES: &[&[Test]] = &[
    slow::TESTS,
    queries::TESTS,
    connections::TESTS,
    discovery::TESTS,
    descriptors::TESTS,
    logs::TESTS,
    threads::TESTS,
];
