//! The write side: everything that asks upstream and changes what is cached.
//!
//! Each zone has one [`Refresher`]. Clients, watches and the keep-warm schedule all call
//! [`Refresher::start`], so one question is never asked twice at once. A refresh then goes through
//! `fetch` (ask upstream and store the result) and `interpret` (decide what the reply says). If it
//! fails, `holds` keeps the question from being asked again too soon.

mod context;
#[allow(dead_code)]
mod evidence;
mod fetch;
mod holds;
mod in_flight;
mod interpret;
mod keep_warm;
mod outage_log;
mod refresher;
mod stats;

pub use context::ZoneContext;
#[allow(unused_imports)]
pub use evidence::{DenialEvidence, WatchEvidence};
pub use holds::Hold;
pub use in_flight::{Cause, Refresh};
pub use interpret::MAX_ALIASES;
pub use refresher::{RefreshFailure, Refresher};
pub use stats::Shed;
