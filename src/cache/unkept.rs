//! The latest replies that could not be stored, such as those with TTL 0. They still outdate a
//! slower reply that was asked for before them, and leave no entry that could say so.

use std::hash::BuildHasher;

use foldhash::HashMap;
use foldhash::fast::FixedState;

use super::Entry;
use crate::base::clock::Time;
use crate::wire::{Name, Question};

/// By one byte of the question's hash, so that it needs no other bound.
#[derive(Default)]
pub struct Unkept(HashMap<u8, (Question, Time)>);

impl Unkept {
    pub fn note(&mut self, name: &Name, entry: &Entry) {
        let question = entry.question(name);
        self.0.insert(slot(&question), (question, entry.requested()));
    }

    /// Whether one of them answered the same question as `entry`, and was asked for later.
    pub fn overtakes(&self, name: &Name, entry: &Entry) -> bool {
        let question = entry.question(name);
        let noted = self.0.get(&slot(&question));
        noted.is_some_and(|(noted, requested)| *noted == question && *requested > entry.requested())
    }
}

fn slot(question: &Question) -> u8 {
    FixedState::default().hash_one(question) as u8
}
