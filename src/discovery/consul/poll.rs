//! Turning one service's blocking queries into events, by Consul's rules for such queries.
//!
//! Any server may answer a blocking query, and a server can lag without knowing it. So now and then
//! an *audit* compares the result with a consistent read, which only the leader can answer.

use std::sync::Arc;
use std::time::Duration;

use super::agreement::Members;
use super::api::{Client, Mode, ReadError, Reading, WAIT};
use crate::base::clock::Time;
use crate::base::jitter;
use crate::discovery::backoff::Backoff;
use crate::discovery::watch::registry::{Event, Service, Subscriber};
use crate::wire::Name;

/// A server that has not heard from its leader for longer is not believed.
const MAX_LAST_CONTACT: Duration = Duration::from_secs(5);
/// Longer than [`WAIT`] and the sixteenth that Consul adds to it.
const READ_TIMEOUT: Duration = Duration::from_secs(8);
/// Reads are limited to one in this time, with a burst, which also coalesces a flurry of changes.
const READ_INTERVAL: Duration = Duration::from_millis(100);
const READ_BURST: u32 = 10;
/// The pause after a read that returned at once with nothing new, as reads do at index 0.
const IDLE_READ_INTERVAL: Duration = Duration::from_secs(1);
const MAX_RETRY_AFTER: Duration = Duration::from_secs(60);
/// Consistent reads load the leader, so they are few.
const AUDIT_INTERVAL_SECS: std::ops::Range<u64> = 120..480;
const MAX_REAUDIT_WAIT: Duration = Duration::from_secs(60);

pub struct Poller<'a> {
    zone: &'a Name,
    service: &'a Service,
    client: Box<dyn Client>,
    to: &'a dyn Subscriber,
    /// The reading that was last reported.
    last: Option<Reading>,
    /// The index that the next query waits to see passed.
    index: u64,
    /// The rate limit's clock: a read may start once this is less than a burst ahead of now.
    budget: Time,
    audit_at: Time,
    audited: Time,
    /// The pause between audits of a distrusted watch. It grows while they differ from the watch
    /// and the watch shows no change.
    reaudit_wait: Duration,
    backoff: Backoff,
}

impl<'a> Poller<'a> {
    pub fn new(
        zone: &'a Name,
        service: &'a Service,
        client: Box<dyn Client>,
        to: &'a dyn Subscriber,
    ) -> Self {
        let now = to.clock().now();
        Self {
            zone,
            service,
            client,
            to,
            last: None,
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
            let is_timeout = matches!(error, ReadError::Timeout);
            let event = if is_timeout { Event::TimedOut } else { Event::Failed };
            self.to.report(event(error.to_string()));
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
        let clock = self.to.clock();
        let (asked, sent) = (self.index, clock.now());
        let (reading, at) = self.read(Mode::After(asked)).await?;
        if reading.index < asked {
            // The registry was restored, or this server is behind the last. Start over, and check.
            self.index = 0;
            self.to.report(Event::Doubted);
            return Ok(());
        }
        self.take(reading, at);
        let is_wanted = self.to.wants_confirmation() && at >= self.audited + self.reaudit_wait;
        if is_wanted || at >= self.audit_at {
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
        if !self.shows(&truth) {
            // It may be a change that the watch was about to report.
            let (reading, at) = self.read(Mode::After(self.index)).await?;
            let overtaken = reading.index > truth.index.max(self.index);
            self.take(reading, at);
            if overtaken {
                return Ok(());
            }
        }
        let agrees = self.shows(&truth);
        self.reaudit_wait =
            if agrees { Duration::ZERO } else { (self.reaudit_wait + WAIT).min(MAX_REAUDIT_WAIT) };
        self.to.report(if agrees { Event::Confirmed } else { Event::Contradicted });
        Ok(())
    }

    /// Reports a reading that was true no later than `at`.
    fn take(&mut self, reading: Reading, at: Time) {
        if std::mem::replace(&mut self.index, reading.index) != reading.index {
            self.reaudit_wait = self.reaudit_wait.min(WAIT);
        }
        if !self.shows(&reading) {
            let members = Members { zone: self.zone.clone(), members: reading.members.clone() };
            self.to.report(Event::Listed(Arc::new(members)));
        } else if self.last.as_ref().is_some_and(|last| last.index != reading.index) {
            // The index also moves for members that the token hides.
            self.to.report(Event::Changed);
        }
        self.to.report(match self.last.insert(reading) {
            Reading { known_leader: false, .. } => Event::Unproven("the registry has no leader"),
            Reading { last_contact, .. } if *last_contact > MAX_LAST_CONTACT => {
                Event::Unproven("the server has lost its leader")
            }
            Reading { filtered: true, .. } => Event::Unproven("the token may not see every member"),
            Reading { last_contact, .. } => Event::Proof(at - *last_contact),
        });
    }

    fn shows(&self, reading: &Reading) -> bool {
        self.last.as_ref().is_some_and(|last| last.members == reading.members)
    }

    /// The reading, and the latest time at which it can have been true.
    async fn read(&mut self, mode: Mode) -> Result<(Reading, Time), ReadError> {
        let clock = self.to.clock();
        self.budget = self.budget.max(clock.now()) + READ_INTERVAL;
        let allowed = self.budget - READ_INTERVAL * READ_BURST;
        if clock.now() < allowed {
            clock.sleep_until(allowed).await;
        }
        let sent = clock.now();
        let read = tokio::time::timeout(READ_TIMEOUT, self.client.read(self.service, mode)).await;
        let mut reading = read.map_err(|_| ReadError::Timeout)??;
        // A query with index 0 would never block.
        reading.index = reading.index.max(1);
        // The reply may have sat in a buffer through a suspend, so its arrival does not date it.
        Ok((reading, clock.now().min(sent + WAIT * 17 / 16)))
    }
}

fn next_audit(now: Time) -> Time {
    now + Duration::from_secs(jitter::within(AUDIT_INTERVAL_SECS))
}
