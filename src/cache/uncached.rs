//! The latest replies that could not be cached, such as those with TTL 0.
//!
//! Such a reply still supersedes a slower one that was asked for before it. It leaves no entry that
//! could show this, so it is remembered here.

use std::hash::BuildHasher;

use foldhash::HashMap;
use foldhash::fast::FixedState;

use super::entry::Entry;
use crate::base::clock::Time;
use crate::wire::{Dnssec, Name, Question};

/// The key is one byte of the question's hash, which bounds the map at 256 items.
#[derive(Default)]
pub struct UncachedReplies(HashMap<u8, (Question, Time)>);

impl UncachedReplies {
    pub fn record(&mut self, name: &Name, entry: &Entry) {
        let question = question(name, entry);
        self.0.insert(slot(&question), (question, entry.requested()));
    }

    /// Whether one of them answered the same question as `entry`, and was asked for later.
    pub fn overtakes(&self, name: &Name, entry: &Entry) -> bool {
        if self.0.is_empty() {
            return false;
        }
        let question = question(name, entry);
        let recorded = self.0.get(&slot(&question));
        recorded.is_some_and(|(recorded, requested)| {
            *recorded == question && *requested > entry.requested()
        })
    }
}

/// A reply supersedes those with the other DO bit too.
fn question(name: &Name, entry: &Entry) -> Question {
    Question {
        dnssec: Dnssec::new(false, entry.dnssec.checking_disabled()),
        ..entry.question(name)
    }
}

fn slot(question: &Question) -> u8 {
    FixedState::default().hash_one(question) as u8
}
