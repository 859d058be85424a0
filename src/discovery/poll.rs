//! One service's blocking queries, by Consul's rules for them.

use std::time::Duration;

use super::backoff::Backoff;
use super::consul::{Mode, ReadError, Reading, Session, WAIT};
use super::watch::Watch;
use crate::base::clock::Time;
use crate::base::jitter;

/// Past [`WAIT`] and the sixteenth that Consul adds to it.
const READ_TIMEOUT: Duration = Duration::from_secs(8);
/// Reads are limited to one in this time, with a burst, which also coalesces a flurry of changes.
const READ_INTERVAL: Duration = Duration::from_millis(100);
const READ_BURST: u32 = 10;
/// For an agent that returns at once with nothing new, as it does when its index is 0.
const IDLE_READ_INTERVAL: Duration = Duration::from_secs(1);
const MAX_RETRY_AFTER: Duration = Duration::from_secs(60);
/// Consistent reads load the leader, so they are few.
const AUDIT_INTERVAL_SECS: std::ops::Range<u64> = 120..480;
const MAX_REAUDIT_WAIT: Duration = Duration::from_secs(60);

pub struct Poller<'a> {
    watch: &'a Watch,
    session: Box<dyn Session>,
    index: u64,
    /// The rate limit's clock: a read may start once this is less than a burst ahead of now.
    budget: Time,
    audit_at: Time,
    audited: Time,
    /// Between audits of a distrusted watch. It grows while they differ and the watch shows no change.
    reaudit_wait: Duration,
    backoff: Backoff,
}

impl<'a> Poller<'a> {
    pub fn new(watch: &'a Watch, session: Box<dyn Session>) -> Self {
        let now = watch.zone.clock.now();
        Self {
            watch,
            session,
            index: 0,
            budget: now,
            audit_at: next_audit(now),
            audited: now,
            reaudit_wait: Duration::ZERO,
            backoff: Backoff::default(),
        }
    }

    pub async fn run(mut self) {
        loop {
            let Err(error) = self.cycle().await else {
                continue;
            };
            self.watch.failed(&error);
            self.index = 0;
            let asked_for = match error {
                ReadError::Throttled(wait) => wait.min(MAX_RETRY_AFTER),
                _ => Duration::ZERO,
            };
            tokio::time::sleep(asked_for + self.backoff.next_delay()).await;
        }
    }

    /// One read, and an audit if one is due.
    async fn cycle(&mut self) -> Result<(), ReadError> {
        let clock = &self.watch.zone.clock;
        let (asked, sent) = (self.index, clock.now());
        let (reading, at) = self.read(Mode::After(asked)).await?;
        if reading.index < asked {
            // The registry was restored, or this server is behind the last. Start over, and check.
            self.index = 0;
            self.watch.doubt();
            return Ok(());
        }
        self.take(reading, at);
        if at >= self.audit_at || self.watch.wants_audit() && at >= self.audited + self.reaudit_wait
        {
            self.audit().await?;
        }
        if self.index == asked {
            clock.sleep_until(sent + IDLE_READ_INTERVAL).await;
        }
        // A first read proves little: an agent may answer that and refuse to hold the next.
        if asked > 0 {
            self.backoff = Backoff::default();
        }
        Ok(())
    }

    /// Compares what the watch shows with what the leader says.
    async fn audit(&mut self) -> Result<(), ReadError> {
        let (truth, at) = self.read(Mode::Consistent).await?;
        (self.audited, self.audit_at) = (at, next_audit(at));
        if !self.watch.shows(&truth) {
            // It may be a change that the watch was about to report.
            let (reading, at) = self.read(Mode::After(self.index)).await?;
            let overtaken = reading.index > truth.index.max(self.index);
            self.take(reading, at);
            if overtaken {
                return Ok(());
            }
        }
        let agrees = self.watch.shows(&truth);
        self.reaudit_wait =
            if agrees { Duration::ZERO } else { (self.reaudit_wait + WAIT).min(MAX_REAUDIT_WAIT) };
        self.watch.audited(agrees);
        Ok(())
    }

    fn take(&mut self, reading: Reading, at: Time) {
        if std::mem::replace(&mut self.index, reading.index) != reading.index {
            self.reaudit_wait = self.reaudit_wait.min(WAIT);
        }
        self.watch.observe(reading, at);
    }

    /// The reading, and the latest time at which it can have been true.
    async fn read(&mut self, mode: Mode) -> Result<(Reading, Time), ReadError> {
        let clock = &self.watch.zone.clock;
        self.budget = self.budget.max(clock.now()) + READ_INTERVAL;
        let allowed = self.budget - READ_INTERVAL * READ_BURST;
        if clock.now() < allowed {
            clock.sleep_until(allowed).await;
        }
        let sent = clock.now();
        let read =
            tokio::time::timeout(READ_TIMEOUT, self.session.read(&self.watch.service, mode)).await;
        let mut reading = read.map_err(|_| ReadError::Timeout)??;
        // A query with index 0 would never block.
        reading.index = reading.index.max(1);
        // A reply that sat in a buffer through a suspend is not news.
        Ok((reading, clock.now().min(sent + WAIT * 17 / 16)))
    }
}

fn next_audit(now: Time) -> Time {
    now + Duration::from_secs(jitter::within(AUDIT_INTERVAL_SECS))
}
