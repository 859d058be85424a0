//! What is known of one upstream: how quick it is, and whether it answers at all.

use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;

use crate::base::clock::Time;

/// An upstream that has owed a reply for this long, and sent none of any kind, is down.
const DOWN_AFTER: Duration = Duration::from_secs(2);
/// How long others are preferred to an upstream that was late or failed.
const DEMOTION: Duration = Duration::from_secs(10);
/// An upstream unused for this long is tried again, in case it has become the quickest.
const LATENCY_LIFETIME: Duration = Duration::from_secs(30);
/// Assumed of an upstream that has yet to answer.
const UNKNOWN_LATENCY: Duration = Duration::from_millis(200);

pub struct Health {
    /// When the present silence began, or `NEVER`. Outside the lock, for stale answers to read.
    silent_since: AtomicI64,
    state: Mutex<State>,
}

struct State {
    latency: Option<Duration>,
    heard: Time,
    demoted_until: Time,
    /// When it last came back from being down, and how long that reply took.
    recovery: (Time, Duration),
}

impl Default for Health {
    fn default() -> Self {
        Self {
            silent_since: Time::NEVER.0.into(),
            state: Mutex::new(State {
                latency: None,
                heard: Time::LONG_AGO,
                demoted_until: Time::LONG_AGO,
                recovery: (Time::LONG_AGO, Duration::ZERO),
            }),
        }
    }
}

impl Health {
    pub fn is_down(&self, now: Time) -> bool {
        Time(self.silent_since.load(Relaxed)) + DOWN_AFTER <= now
    }

    /// The smoothed round trip.
    pub fn latency(&self) -> Option<Duration> {
        self.state.lock().latency
    }

    pub(super) fn is_silent(&self) -> bool {
        Time(self.silent_since.load(Relaxed)) != Time::NEVER
    }

    pub(super) fn heard_since(&self, then: Time) -> bool {
        self.state.lock().heard >= then
    }

    pub(super) fn recovery(&self) -> (Time, Duration) {
        self.state.lock().recovery
    }

    /// Orders upstreams, best first.
    pub(super) fn rank(&self, now: Time) -> impl Ord + use<> {
        let state = self.state.lock();
        let latency = state.latency.filter(|_| now < state.heard + LATENCY_LIFETIME);
        (self.is_down(now), self.is_silent() || now < state.demoted_until, latency)
    }

    /// How long to wait before asking another upstream as well.
    pub(super) fn hedge_delay(&self) -> Duration {
        let delay = self.latency().map_or(UNKNOWN_LATENCY, |latency| latency * 2);
        delay.clamp(Duration::from_millis(50), Duration::from_millis(300))
    }

    /// How long to wait before asking this one again. At its least, a lost datagram is made good
    /// within the default client timeout.
    pub(super) fn resend_delay(&self) -> Duration {
        let delay = self.latency().unwrap_or(UNKNOWN_LATENCY) * 2;
        delay.clamp(Duration::from_millis(350), Duration::from_secs(1))
    }

    /// Notes a reply of any kind to what was `sent`. Returns whether the upstream had been down.
    pub(super) fn heard(&self, sent: Time, now: Time) -> bool {
        let mut state = self.state.lock();
        let was_down = self.is_down(now);
        let sample = now.since(sent);
        state.latency = Some(match state.latency {
            Some(latency) if now < state.heard + LATENCY_LIFETIME => (latency * 3 + sample) / 4,
            _ => sample,
        });
        state.heard = state.heard.max(now);
        if was_down {
            state.recovery = (now, sample);
        }
        self.silent_since.store(Time::NEVER.0, Relaxed);
        was_down
    }

    /// Notes that what was `sent` has no reply yet, or will have none.
    pub(super) fn missed(&self, sent: Time) {
        let state = self.state.lock();
        if state.heard < sent {
            self.silent_since.fetch_min(sent.0, Relaxed);
        }
    }

    pub(super) fn demote(&self, now: Time) {
        self.state.lock().demoted_until = now + DEMOTION;
    }
}
