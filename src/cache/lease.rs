//! How a watch keeps entries fresh beyond their TTL.

use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::Duration;

use crate::base::clock::Time;

/// A watch's promise that the registry has not changed. Entries under it are fresh while it lasts,
/// and afterwards age from its last proof. They all share it, so renewing it writes to none of them.
#[derive(Debug)]
pub struct Lease {
    proof: AtomicI64,
    until: AtomicI64,
}

impl Lease {
    /// How long one proof is good for.
    pub const TERM: Duration = Duration::from_secs(15);

    pub fn new(proof: Time) -> Self {
        Self { proof: proof.0.into(), until: (proof + Self::TERM).0.into() }
    }

    pub fn renew(&self, proof: Time) {
        self.proof.fetch_max(proof.0, Relaxed);
        self.until.fetch_max((proof + Self::TERM).0, Relaxed);
    }

    pub fn end(&self) {
        self.until.store(Time::LONG_AGO.0, Relaxed);
    }

    pub fn is_live(&self, now: Time) -> bool {
        now < Time(self.until.load(Relaxed))
    }

    pub fn proof(&self) -> Time {
        Time(self.proof.load(Relaxed))
    }
}
