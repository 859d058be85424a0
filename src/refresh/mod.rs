//! The write side: everything that asks upstream and changes what is cached.
//!
//! Each zone has one [`Refresher`]. Clients, watches and the keep-warm schedule all call
//! [`Refresher::start`], so one question is never asked twice at once. A refresh then goes through
//! `fetch`, which asks upstream and stores the result. On the way, `interpret` decides what a reply
//! says, `replicas` which reply to believe, and `wipe_guard` whether a denial is real. If the refresh
//! fails, `holds` keeps its question from being asked again too soon. `sharing` passes answers to
//! and from the shared cache.

mod context;
mod evidence;
mod fetch;
mod holds;
mod in_flight;
mod interpret;
mod keep_warm;
mod outage_log;
mod refresher;
mod replicas;
mod sharing;
mod slowdown;
mod stats;
mod wipe_check;
mod wipe_guard;
mod witnesses;

pub use context::ZoneContext;
pub use evidence::{DenialEvidence, WatchEvidence};
pub use holds::Hold;
pub use in_flight::{Cause, Refresh};
pub use interpret::MAX_ALIASES;
pub use refresher::{RefreshFailure, Refresher};
pub use stats::Shed;
