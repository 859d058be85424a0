//! What every other module may use, and that knows nothing of DNS: time, counters, randomness,
//! bounded connection tables and system calls.

pub mod accept;
pub mod clock;
pub mod counters;
pub mod jitter;
pub mod sys;
