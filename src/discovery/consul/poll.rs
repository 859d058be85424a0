//! Turning one service's blocking queries into events, by Consul's rules for such queries.
//!
//! Any server may answer a blocking query, and a server can lag without knowing it. So now and then
//! an *audit* compares the result with a consistent read, which only the leader can answer.

use std::sync::Arc;
use std::time::Duration;

use super::agreement::Members;
use super::api::{Client, Mode, ReadError, Reading, WAIT};
use super::visibility::{ALWAYS_REGISTERED, Visibility};
use crate::base::clock::Time;
use crate::base::jitter;
use crate::discovery::backoff::{Backoff, MAX_RETRY_AFTER, RateLimit, pause_until};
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
/// Consistent reads load the leader, so they are few.
const AUDIT_INTERVAL_SECS: std::ops::Range<u64> = 120..480;
const MAX_REAUDIT_WAIT: Duration = Duration::from_secs(60);

pub struct Poller<'a> {
    zone: &'a Name,
    visibility: &'a Visibility,
    service: &'a Service,
    client: Box<dyn Client>,
    to: &'a dyn Subscriber,
    /// The reading that was last reported. It outlives errors, so that an index that fell while
    /// the agent was away is noticed.
    last: Option<Reading>,
    /// While the members are lost, the index at which they were last seen.
    lost_at: Option<u64>,
    /// The index that the next query waits to see passed.
    index: u64,
    reads: RateLimit,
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
        visibility: &'a Visibility,
        service: &'a Service,
        client: Box<dyn Client>,
        to: &'a dyn Subscriber,
    ) -> Self {
        let now = to.clock().now();
        Self {
            zone,
            visibility,
            lost_at: None,
            service,
            client,
            to,
            last: None,
            index: 0,
            reads: RateLimit::new(READ_INTERVAL, READ_BURST),
            audit_at: next_audit(now),
            audited: now,
            reaudit_wait: Duration::ZERO,
            backoff: Backoff::default(),
        }
    }

    pub async fn run(mut self) {
        let (to, clock) = (self.to, self.to.clock());
        // A requested read cuts the backoff short, but not a wait that the agent asked for.
        let (mut throttled_until, mut resume_at) = (Time::LONG_AGO, Time::LONG_AGO);
        loop {
            let requested = async {
                pause_until(clock, throttled_until).await;
                to.read_requested().await;
            };
            let cycle = async {
                pause_until(clock, resume_at).await;
                self.cycle().await
            };
            let (result, requested_at) = tokio::select! {
                biased;
                result = cycle => (result, None),
                () = requested => {
                    let began = clock.now();
                    (self.read_now().await, Some(began))
                }
            };
            resume_at = Time::LONG_AGO;
            if let Err(error) = result {
                to.report(match error {
                    ReadError::Timeout => Event::TimedOut(error.to_string()),
                    _ => Event::Failed(error.to_string()),
                });
                if let ReadError::Throttled(wait) = error {
                    throttled_until = clock.now() + wait.min(MAX_RETRY_AFTER);
                }
                self.index = 0;
                resume_at = throttled_until.max(clock.now()) + self.backoff.next_delay();
            }
            requested_at.into_iter().for_each(|began| to.report(Event::ReadEnded(began)));
        }
    }

    /// The read is consistent if it can be, because the server that answered DNS may be ahead of
    /// any other.
    async fn read_now(&mut self) -> Result<(), ReadError> {
        let mode = if self.has_leader() { Mode::Consistent } else { Mode::After(0) };
        let (reading, at) = self.read(self.service, mode).await?;
        self.take(reading, at).await
    }

    /// One read, and an audit if one is due.
    async fn cycle(&mut self) -> Result<(), ReadError> {
        let clock = self.to.clock();
        let (asked, sent) = (self.index, clock.now());
        let (reading, at) = self.read(self.service, Mode::After(asked)).await?;
        if reading.index < asked {
            // The registry was restored, or this server is behind the last. Start over, and check.
            self.index = 0;
            self.to.report(Event::Doubted);
            return Ok(());
        }
        self.take(reading, at).await?;
        let is_wanted = self.to.wants_confirmation() && at >= self.audited + self.reaudit_wait;
        if (is_wanted || at >= self.audit_at) && self.has_leader() {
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
        let (truth, at) = self.read(self.service, Mode::Consistent).await?;
        (self.audited, self.audit_at) = (at, next_audit(at));
        if !self.shows(&truth) {
            // It may be a change that the watch was about to report.
            let (reading, at) = self.read(self.service, Mode::After(self.index)).await?;
            let overtaken = reading.index > truth.index.max(self.index);
            self.take(reading, at).await?;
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
    async fn take(&mut self, reading: Reading, at: Time) -> Result<(), ReadError> {
        if std::mem::replace(&mut self.index, reading.index) != reading.index {
            self.reaudit_wait = self.reaudit_wait.min(WAIT);
        }
        self.report_changes(&reading);
        let Reading { known_leader, last_contact, filtered, .. } = reading;
        let is_empty = self.last.insert(reading).members.is_empty();
        let event = if !known_leader {
            Event::Leaderless("the registry has no leader")
        } else if last_contact > MAX_LAST_CONTACT {
            Event::Leaderless("the server has lost its leader")
        } else if filtered {
            Event::Unproven("the token may not see every member")
        } else if is_empty && !self.may_read_anything().await? {
            Event::Unproven("the token may not read services: it cannot see \"consul\" itself")
        } else {
            Event::Proof(at - last_contact)
        };
        self.to.report(event);
        Ok(())
    }

    fn report_changes(&mut self, reading: &Reading) {
        let (differs, is_empty) = (!self.shows(reading), reading.members.is_empty());
        let caught_up = self.lost_at.take_if(|index| !is_empty || reading.index > *index);
        if differs || caught_up.is_some() {
            let members = Members { zone: self.zone.clone(), members: reading.members.clone() };
            self.to.report(Event::Listed(Arc::new(members)));
        } else if self.last.as_ref().is_some_and(|last| last.index != reading.index) {
            // The index also moves for members that the token hides.
            self.to.report(Event::Changed);
        }
        // Every real change raises the index, except on an agent that gives none and so stays at 1.
        let Some(last) = self.last.as_ref().filter(|last| last.index > 1) else { return };
        if reading.index < last.index || reading.index == last.index && differs {
            self.to.report(Event::Doubted);
            if is_empty && differs {
                self.lost_at = Some(last.index);
                self.to.report(Event::Lost);
            }
        }
    }

    async fn may_read_anything(&mut self) -> Result<bool, ReadError> {
        let scope = self.service.scope.clone();
        if let Some(visible) = self.visibility.known(&scope, self.to.clock().now()) {
            return Ok(visible);
        }
        let servers = Service { name: ALWAYS_REGISTERED.to_owned(), scope };
        let (reading, at) = self.read(&servers, Mode::After(0)).await?;
        self.visibility.record(servers.scope, !reading.members.is_empty(), at);
        Ok(!reading.members.is_empty())
    }

    /// Without a leader a consistent read can only fail, and that failure would hide its cause.
    fn has_leader(&self) -> bool {
        self.last.as_ref().is_none_or(|it| it.known_leader && it.last_contact <= MAX_LAST_CONTACT)
    }

    fn shows(&self, reading: &Reading) -> bool {
        self.last.as_ref().is_some_and(|last| last.members == reading.members)
    }

    /// The reading, and the latest time at which it can have been true.
    async fn read(&mut self, service: &Service, mode: Mode) -> Result<(Reading, Time), ReadError> {
        let clock = self.to.clock();
        pause_until(clock, self.reads.reserve(clock.now())).await;
        let sent = clock.now();
        let read = tokio::time::timeout(READ_TIMEOUT, self.client.read(service, mode)).await;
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
