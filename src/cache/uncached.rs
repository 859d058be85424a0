//! The latest replies that could not be cached, such as those with TTL 0.
//!
//! Such a reply still supersedes a slower one that was asked for before it. It leaves no entry that
//! could show this, so it is remembered here.

use std::hash::BuildHasher;

use foldhash::HashMap;
use foldhash::fast::FixedState;

use super::entry::Entry;
use crate::base::clock::Time;
use crate::wire::{Name, Question};

/// The key is one byte of the question's hash, which bounds the map at 256 items.
#[derive(Default)]
pub struct UncachedReplies(HashMap<u8, (Question, Time)>);

impl UncachedReplies {
    pub fn record(&mut self, name: &Name, entry: &Entry) {
        let question = entry.question(name);
        self.0.insert(slot(&question), (question, entry.requested()));
    }

    /// Whether one of them answered the same question as `entry`, and was asked for later.
    pub fn overtakes(&self, name: &Name, entry: &Entry) -> bool {
        let question = entry.question(name);
        let recorded = self.0.get(&slot(&question));
        recorded.is_some_and(|(recorded, requested)| {
            *recorded == question && *requested > entry.requested()
        })
    }
}

fn slot(question: &Question) -> u8 {
    FixedState::default().hash_one(question) as u8
}
