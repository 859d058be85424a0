//! Time in a history.

use std::time::Duration;

/// An event's place in the history, which orders those of one millisecond too.
#[derive(Debug, Default, Clone, Copy, PartialEq, PartialOrd)]
pub struct Moment {
    pub index: usize,
    pub time: Duration,
}
