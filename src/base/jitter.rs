//! Randomness that spreads load, which a test can seed to repeat a run.
//!
//! What must be hard to guess, such as a query's ID, is not drawn here.

use std::ops::Range;

pub fn bits() -> u64 {
    #[cfg(test)]
    if let Some(bits) = SEEDED.with_borrow_mut(|seeded| seeded.as_mut().map(rand::Rng::next_u64)) {
        return bits;
    }
    rand::random()
}

pub fn within(range: Range<u64>) -> u64 {
    range.start + bits() % (range.end - range.start)
}

/// Fixes this thread's draws from now on.
#[cfg(test)]
pub fn seed(seed: u64) {
    SEEDED.set(Some(rand::SeedableRng::seed_from_u64(seed)));
}

#[cfg(test)]
thread_local! {
    static SEEDED: std::cell::RefCell<Option<rand::rngs::Xoshiro256PlusPlus>> =
        const { std::cell::RefCell::new(None) };
}
