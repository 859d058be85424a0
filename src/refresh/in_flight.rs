//! The refreshes that are under way in a zone, and how many there may be.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use foldhash::HashMap;
use strum::{IntoStaticStr, VariantArray};
use tokio::sync::SetOnce;

use super::interpret::Fetched;
use crate::base::clock::Time;
use crate::cache::Selector;
use crate::upstream::Failure;
use crate::wire::Question;

/// One question being asked upstream, for everyone who wants it.
pub struct Refresh {
    pub question: Question,
    pub started: Time,
    /// It has been counted as late.
    pub(super) overran: AtomicBool,
    /// Set after the store has been updated, so a client that it wakes finds the new entries.
    pub outcome: SetOnce<Result<Fetched, Failure>>,
}

/// Why a refresh is wanted.
#[derive(Debug, Clone, Copy, PartialEq, VariantArray, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Cause {
    /// A client asks for something that is not cached.
    Miss,
    /// A client asks for something that is stale.
    #[strum(serialize = "expiry")]
    Stale,
    /// The same while every upstream is down or slow, when no client waits for it.
    Outage,
    Prefetch,
    KeepWarm,
    /// A watch or the member probes need it.
    Discovery,
    /// A reply for another type of the name has contradicted its entry.
    Recheck,
    /// A discovery zone has cached A for a name, and needs AAAA too, or the reverse.
    OtherFamily,
}

impl Cause {
    /// How many refreshes may be under way for one more of this kind to start. Work that nobody
    /// waits for gives way first, and a flood of new names leaves room for the known ones.
    pub(super) fn limit(self) -> usize {
        match self {
            Self::Outage | Self::Prefetch | Self::KeepWarm | Self::OtherFamily => 256,
            Self::Discovery | Self::Recheck => 1024,
            Self::Miss => 1536,
            Self::Stale => 2048,
        }
    }

    pub(super) fn is_client(self) -> bool {
        matches!(self, Self::Miss | Self::Stale | Self::Outage | Self::Prefetch)
    }
}

#[derive(Default)]
pub struct InFlight {
    /// The refreshes that a new client may join.
    pub joinable: HashMap<Question, Arc<Refresh>>,
    /// All that are running, including those that a flush has made unjoinable.
    pub count: usize,
}

impl InFlight {
    pub fn add(&mut self, question: Question, now: Time) -> Arc<Refresh> {
        let refresh = Arc::new(Refresh {
            question,
            started: now,
            overran: false.into(),
            outcome: SetOnce::new(),
        });
        self.joinable.insert(refresh.question.clone(), refresh.clone());
        self.count += 1;
        refresh
    }

    /// Returns false if a flush had already made `refresh` unjoinable.
    pub fn remove(&mut self, refresh: &Arc<Refresh>) -> bool {
        self.count -= 1;
        let question = &refresh.question;
        self.joinable.get(question).is_some_and(|joinable| Arc::ptr_eq(joinable, refresh))
            && self.joinable.remove(question).is_some()
    }

    /// Keeps new clients from joining a refresh that began before their question was flushed.
    pub fn forget(&mut self, selector: &Selector) {
        self.joinable.retain(|question, _| !selector.covers(&question.name, question.qtype));
    }
}
