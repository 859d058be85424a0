//! What a flush removes, and how it stays removed while refreshes are under way.

use std::collections::VecDeque;

use super::entry::{Entry, Kind};
use crate::wire::{Name, Type};

const REMEMBERED_FLUSHES: usize = 256;

/// What a flush removes.
#[derive(Debug, Clone)]
pub enum Selector {
    /// Whatever could answer for the name, and for the type if there is one.
    Name(Name, Option<Type>),
    /// A name and all below it.
    Below(Name),
    All,
    /// Everything that is past its TTL.
    Stale,
}

impl Selector {
    pub fn covers(&self, name: &Name, qtype: Type) -> bool {
        match self {
            Self::Name(flushed, only) => flushed == name && only.is_none_or(|only| only == qtype),
            Self::Below(zone) => name.is_within(zone.view()),
            Self::All => true,
            Self::Stale => false,
        }
    }

    /// An alias or a denial can be the fallback of any type, so a flush of one type takes it too.
    pub(super) fn covers_entry(&self, name: &Name, entry: &Entry) -> bool {
        match (self, entry.kind) {
            (Self::Name(flushed, _), Kind::Alias | Kind::NxDomain) => flushed == name,
            _ => self.covers(name, entry.qtype),
        }
    }
}

/// How many flushes a store has seen. A refresh takes this before it asks upstream, so that its
/// reply cannot undo a flush that came later.
#[derive(Debug, Clone, Copy, Default)]
pub struct FlushGeneration(u64);

/// A store's latest flushes, the newest last.
#[derive(Default)]
pub struct FlushLog {
    latest: VecDeque<Selector>,
    pub generation: FlushGeneration,
}

impl FlushLog {
    pub fn record(&mut self, selector: &Selector) {
        if self.latest.len() == REMEMBERED_FLUSHES {
            self.latest.pop_front();
        }
        self.latest.push_back(selector.clone());
        self.generation.0 += 1;
    }

    /// The flushes after `then`. One that is forgotten counts as a flush of everything.
    pub fn since(&self, then: FlushGeneration) -> impl Iterator<Item = &Selector> {
        let count = (self.generation.0 - then.0) as usize;
        self.latest.iter().rev().chain([&Selector::All]).take(count)
    }

    pub fn covers(&self, then: FlushGeneration, name: &Name, entry: &Entry) -> bool {
        self.since(then).any(|flush| flush.covers_entry(name, entry))
    }
}
