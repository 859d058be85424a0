//! Sparing a registry: how long to wait before trying it again, and how often to ask it anything.

use std::time::Duration;

use crate::base::clock::{Clock, Time};
use crate::base::jitter;

/// The longest wait that a registry may ask for with `Retry-After`.
pub const MAX_RETRY_AFTER: Duration = Duration::from_secs(60);
const FIRST: Duration = Duration::from_secs(2);
const LONGEST: Duration = Duration::from_secs(16);

/// Exponential, with full jitter, so that a fleet that lost its registry at one moment does not
/// come back at one moment. The `backon` crate has no full jitter: it only lengthens a delay.
#[derive(Default)]
pub struct Backoff {
    failures: u32,
}

impl Backoff {
    pub fn next_delay(&mut self) -> Duration {
        let ceiling = FIRST.saturating_mul(2u32.saturating_pow(self.failures)).min(LONGEST);
        self.failures = self.failures.saturating_add(1);
        Duration::from_micros(jitter::within(0..ceiling.as_micros() as u64))
    }
}

/// Allows one request in each interval, and a burst after a quiet time.
pub struct RateLimit {
    interval: Duration,
    burst: u32,
    /// When the requests so far would have ended, had they each waited a whole interval.
    busy_until: Time,
}

impl RateLimit {
    pub fn new(interval: Duration, burst: u32) -> Self {
        Self { interval, burst, busy_until: Time::LONG_AGO }
    }

    /// Counts one request, and says when it may be made.
    pub fn reserve(&mut self, now: Time) -> Time {
        self.busy_until = self.busy_until.max(now) + self.interval;
        self.busy_until - self.interval * self.burst
    }
}

/// Unlike a timer, this takes no time at all if `time` has passed.
pub async fn pause_until(clock: &Clock, time: Time) {
    if clock.now() < time {
        clock.sleep_until(time).await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FLEET: usize = 4000;

    /// The most reconnects in one second after a registry is away for `outage`, and the last one's delay.
    fn reconnect_fleet(outage: Duration) -> (usize, Duration) {
        let reconnect = |_| {
            let (mut backoff, mut at) = (Backoff::default(), Duration::ZERO);
            while at < outage {
                at += backoff.next_delay();
            }
            at - outage
        };
        let mut times: Vec<_> = (0..FLEET).map(reconnect).collect();
        times.sort();
        let in_second_from = |(index, &start): (usize, &Duration)| {
            times[index..].partition_point(|&time| time < start + Duration::from_secs(1))
        };
        (times.iter().enumerate().map(in_second_from).max().unwrap(), times[FLEET - 1])
    }

    /// Run with `--nocapture` for the figures.
    #[test]
    fn a_fleet_comes_back_spread_out() {
        for (outage, most) in [(1, 2900), (10, 700), (60, 650)] {
            let (peak, last) = reconnect_fleet(Duration::from_secs(outage));
            println!("{FLEET} resolvers, away {outage} s: peak {peak}/s, all back in {last:.1?}");
            assert!(peak < most && last <= LONGEST, "away {outage} s: {peak}/s, {last:?}");
        }
    }
}
