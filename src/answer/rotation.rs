//! Which member of a set comes first in the next reply.
//!
//! One count for all questions would show two that are asked in turn only every other member, and a
//! count in the entry would be written by every thread. So each thread counts for its recent questions.

use std::cell::RefCell;
use std::hash::{BuildHasher, Hash};

use foldhash::quality::RandomState;

const SLOTS: usize = 512;

struct Turns {
    hasher: RandomState,
    /// Part of a question's hash, and its last turn.
    slots: [(u32, u32); SLOTS],
}

thread_local! {
    static TURNS: RefCell<Turns> =
        RefCell::new(Turns { hasher: RandomState::default(), slots: [(0, 0); SLOTS] });
}

/// One more than the last time for `question`. One that is new, or was crowded out, starts at
/// random, so that a fleet's clients do not all begin with the same member.
pub fn next_turn(question: impl Hash) -> u32 {
    TURNS.with_borrow_mut(|turns| {
        let hash = turns.hasher.hash_one(question);
        let (tag, slot) = ((hash >> 32) as u32, &mut turns.slots[hash as usize % SLOTS]);
        let turn = if slot.0 == tag { slot.1.wrapping_add(1) } else { rand::random() };
        *slot = (tag, turn);
        turn
    })
}
