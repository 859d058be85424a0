//! Noticing that a zone's refreshes all take longer than the client timeout.
//!
//! Such an upstream is not down, but waiting for it is useless: each client would sit out the
//! timeout and then get the stale answer anyway. So stale answers are given at once, until one
//! refresh comes in time.

use std::time::Duration;

use parking_lot::Mutex;
use smallvec::SmallVec;

use crate::base::clock::Time;
use crate::wire::Name;

/// One late refresh can be a lost datagram.
const MIN_OVERRUNS: u32 = 2;
/// Fewer late names than this may be slow for reasons of their own, so other names still wait.
const MIN_NAMES: usize = 3;
/// After this long without a late refresh, what was seen says nothing about the next one.
const MEMORY: Duration = Duration::from_secs(30);

pub struct Slowdown(Mutex<State>);

/// What has happened since the last refresh that came in time.
struct State {
    /// When that refresh started.
    last_in_time: Time,
    overruns: u32,
    last_overrun: Time,
    /// The first few names that were late.
    names: SmallVec<[Name; MIN_NAMES]>,
}

impl Default for Slowdown {
    fn default() -> Self {
        Self(Mutex::new(State::after(Time::LONG_AGO)))
    }
}

impl Slowdown {
    /// Records that a refresh which `started` then has kept to the client timeout. An upstream's
    /// quick return from being down counts as one.
    pub fn record_in_time(&self, started: Time) {
        let mut state = self.0.lock();
        if state.last_in_time < started {
            *state = State::after(started);
        }
    }

    /// Records that a refresh of `name`, which `started` then, has outlasted the client timeout.
    pub fn record_overrun(&self, name: &Name, started: Time, now: Time) {
        let mut state = self.0.lock();
        // A later refresh came in time, so upstream is not slow as a whole.
        if started < state.last_in_time {
            return;
        }
        if now >= state.last_overrun + MEMORY {
            *state = State::after(state.last_in_time);
        }
        (state.overruns, state.last_overrun) = (state.overruns.saturating_add(1), now);
        if state.names.len() < MIN_NAMES && !state.names.contains(name) {
            state.names.push(name.clone());
        }
    }

    /// Whether a refresh of `name` is expected to be late.
    pub fn affects(&self, name: &Name, now: Time) -> bool {
        let state = self.0.lock();
        state.overruns >= MIN_OVERRUNS
            && now < state.last_overrun + MEMORY
            && (state.names.len() == MIN_NAMES || state.names.contains(name))
    }
}

impl State {
    fn after(last_in_time: Time) -> Self {
        Self { last_in_time, overruns: 0, last_overrun: Time::LONG_AGO, names: SmallVec::new() }
    }
}
