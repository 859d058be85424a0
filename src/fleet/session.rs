//! The work of the shared cache's thread: connecting, and then checking, reading and writing side by
//! side until the connection fails.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use arc_swap::ArcSwap;
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};

use super::batch::{self, ReadBatch, WriteBatch};
use super::health::Operation;
use super::reads::PATIENCE;
use super::server::{Connection, Failure, Reply, Server, ServerTime};
use super::state::State;
use super::value::{Keys, Offset};
use super::writes::between_half_and_all;
use super::zone::SharedZone;
use crate::base::clock::{Time, micros};
use crate::base::jitter;

const REQUEST_TIMEOUT: Duration = Duration::from_secs(2);
const FIRST_RETRY: Duration = Duration::from_millis(250);
const LONGEST_RETRY: Duration = Duration::from_secs(5);
/// Checks come between half of this and all of it apart.
const CHECK_INTERVAL: Duration = Duration::from_secs(4);
/// The time over which the hosts of a fleet spread their refills.
const REFILL_SPREAD: Duration = Duration::from_secs(30);
/// The least time between two batches of reads.
const READ_INTERVAL: Duration = Duration::from_millis(10);
/// The server's clock is read again before a write if the last reading is older than this.
const OFFSET_LIFETIME: Duration = Duration::from_secs(60);

/// What the thread works on. It outlives the thread, which a reload may replace.
pub struct Work {
    pub state: Arc<State>,
    pub zones: ArcSwap<Vec<Arc<SharedZone>>>,
    /// Set when the process is ending, so that changes go without waiting for their turn.
    pub stopping: AtomicBool,
}

impl Work {
    pub async fn run(&self, server: &dyn Server, keys: &Keys) -> Infallible {
        let (state, mut retry) = (&*self.state, FIRST_RETRY);
        loop {
            let began = state.clock.now();
            state.stats.requests.count(Operation::Connect);
            let failure = match server.connect().await {
                Ok(connection) => {
                    Session { work: self, state, connection: &*connection, keys }.run().await
                }
                Err(failure) => {
                    state.stats.failures.count(Operation::Connect);
                    failure
                }
            };
            state.health.lock().lost(failure.to_string(), state.clock.now());
            for zone in self.zones.load_full().iter() {
                let next = || zone.reads.lock().take();
                std::iter::from_fn(next).for_each(|read| batch::fail(zone, &read, state));
            }
            if state.clock.now().since(began) > REFILL_SPREAD {
                retry = FIRST_RETRY;
            }
            sleep(between_half_and_all(retry)).await;
            retry = LONGEST_RETRY.min(retry * 2);
        }
    }

    /// Whether there is something to write that must not wait.
    pub fn has_urgent_writes(&self) -> bool {
        let stopping = self.stopping.load(Relaxed);
        self.zones.load().iter().any(|zone| {
            zone.flushes.lock().unsent().len() > 0 || stopping && zone.writes.lock().has_changes()
        })
    }
}

struct Session<'a> {
    work: &'a Work,
    state: &'a State,
    connection: &'a dyn Connection,
    keys: &'a Keys,
}

impl Session<'_> {
    async fn run(&self) -> Failure {
        let Err(failure) = tokio::select! {
            biased;
            result = self.check_regularly() => result,
            result = self.read_queued() => result,
            result = self.write_queued() => result,
        };
        failure
    }

    /// Notices a server that has frozen or been emptied while there is nothing else to ask of it.
    async fn check_regularly(&self) -> Result<Infallible, Failure> {
        // Starting with none makes every new connection refill: a failover can lose the last writes.
        let (key, mut known) = (self.keys.epoch(), None);
        loop {
            match self.request(Operation::Check, self.check(&key)).await? {
                Some((epoch, _)) if known == Some(epoch) => {}
                Some((epoch, is_first)) => {
                    known = Some(epoch);
                    self.refill(is_first);
                }
                None => {}
            }
            sleep(between_half_and_all(CHECK_INTERVAL)).await;
        }
    }

    /// The epoch, and whether this host was the first to find none.
    fn check<'a>(&'a self, key: &'a str) -> Reply<'a, (u64, bool)> {
        Box::pin(async move {
            if let Some(epoch) = self.connection.renew_epoch(key).await? {
                return Ok((epoch, false));
            }
            let epoch = jitter::bits();
            self.connection.set_epoch(key, epoch).await.map(|()| (epoch, true))
        })
    }

    /// The first host refills at once, and the others do not all come together.
    fn refill(&self, is_first: bool) {
        let now = self.state.clock.now();
        let spread = if is_first { 1 } else { micros(REFILL_SPREAD).unsigned_abs() };
        let due = now + Duration::from_micros(jitter::within(0..spread));
        for zone in self.work.zones.load().iter() {
            zone.flushes.lock().resend(now);
            zone.writes.lock().refill(due);
        }
        self.state.writes_queued.notify_one();
    }

    async fn read_queued(&self) -> Result<Infallible, Failure> {
        let any =
            |test: fn(&SharedZone) -> bool| self.work.zones.load().iter().any(|zone| test(zone));
        loop {
            while !any(|zone| zone.reads.lock().queued() > 0) {
                self.state.reads_queued.notified().await;
            }
            self.wait_for_turn(&self.state.reads_queued, || {
                any(|zone| zone.reads.lock().has_urgent())
            })
            .await;
            let zones = self.work.zones.load_full();
            let (batch, sent) =
                (ReadBatch::take(&zones, self.keys, self.state), self.state.clock.now());
            if !batch.keys.is_empty() {
                self.state.health.lock().reading_since = Some(sent);
                let reply = self.request(Operation::Read, self.connection.read(&batch.keys)).await;
                self.state.health.lock().reading_since = None;
                if let Some((time, values)) = reply? {
                    batch.succeeded(&values, (time, sent), self.keys);
                }
            }
            self.state.clock.sleep_until(sent + READ_INTERVAL).await;
        }
    }

    async fn write_queued(&self) -> Result<Infallible, Failure> {
        let mut clock = None::<ServerClock>;
        loop {
            self.wait_for_writes().await;
            self.wait_for_turn(&self.state.writes_queued, || self.work.has_urgent_writes()).await;
            self.state.health.lock().is_writing = true;
            let accepted = self.write_batch(&mut clock).await?;
            self.state.health.lock().is_writing = false;
            if !accepted {
                sleep(between_half_and_all(LONGEST_RETRY)).await;
            }
        }
    }

    /// Returns false if the server rejected it.
    async fn write_batch(&self, clock: &mut Option<ServerClock>) -> Result<bool, Failure> {
        let (now, epoch) = (|| self.state.clock.now(), [self.keys.epoch()]);
        if clock.is_none_or(|clock| clock.read + OFFSET_LIFETIME < now()) {
            let (sent, read) = (now(), self.connection.read(&epoch));
            let Some((time, _)) = self.request(Operation::Read, read).await? else {
                return Ok(false);
            };
            *clock = Some(ServerClock::updated(*clock, time, sent, now()));
        }
        let Some(ServerClock { offset, .. }) = *clock else { return Ok(false) };
        let zones = self.work.zones.load_full();
        let (batch, sent) = (WriteBatch::take(&zones, self.keys, offset, self.state), now());
        if !batch.values.is_empty() {
            let write = self.connection.write(&batch.values);
            let Some(time) = self.request(Operation::Write, write).await? else { return Ok(false) };
            *clock = Some(ServerClock::updated(*clock, time, sent, now()));
            batch.succeeded();
        }
        Ok(true)
    }

    /// Begins the renewals that come due, until some zone has a batch that is ready.
    async fn wait_for_writes(&self) {
        while !self.work.has_urgent_writes() {
            let (zones, now) = (self.work.zones.load_full(), self.state.clock.now());
            zones.iter().for_each(|zone| renew(zone, now));
            let due =
                zones.iter().map(|zone| zone.writes.lock().due()).min().unwrap_or(Time::NEVER);
            if due <= now {
                return;
            }
            drop(zones);
            timeout(due.since(now), self.state.writes_queued.notified()).await.ok();
        }
    }

    /// Waits for the pacer, or until something that is `queued` makes the batch urgent.
    async fn wait_for_turn(&self, queued: &Notify, is_urgent: impl Fn() -> bool) {
        if is_urgent() {
            return;
        }
        let turn = self.state.pacer.lock().reserve(self.state.clock.now());
        while !is_urgent() && self.state.clock.now() < turn {
            timeout(turn.since(self.state.clock.now()), queued.notified()).await.ok();
        }
    }

    /// The server's reply, or `None` if it rejected the request. An error ends the session.
    async fn request<T>(
        &self,
        operation: Operation,
        reply: Reply<'_, T>,
    ) -> Result<Option<T>, Failure> {
        let (state, sent) = (self.state, self.state.clock.now());
        let silent = |_| Err(Failure::Lost(format!("no reply in {} s", REQUEST_TIMEOUT.as_secs())));
        state.stats.requests.count(operation);
        let reply = timeout(REQUEST_TIMEOUT, reply).await.unwrap_or_else(silent);
        let reply = reply.inspect_err(|_| state.stats.failures.count(operation));
        let (reply, rejection) = match reply {
            Ok(reply) => (Some(reply), None),
            Err(Failure::Rejected(reason)) => (None, Some(reason)),
            Err(lost) => return Err(lost),
        };
        let now = state.clock.now();
        let slow = (operation != Operation::Write).then(|| now.since(sent) > PATIENCE);
        state.health.lock().replied(operation, rejection, slow, now);
        Ok(reply)
    }
}

fn renew(zone: &SharedZone, now: Time) {
    let Some(since) = zone.writes.lock().begin_renewal(now) else { return };
    let Some(local) = zone.local.upgrade() else { return };
    // The cache is searched without the lock, which refreshes need.
    let names = local.confirmed_since(since);
    zone.writes.lock().renew(names, since, local.window(), now);
}

/// How the server's clock stands to this host's.
///
/// A write carries times on the server's clock, and no ages. An age would be too low by however long
/// the write sat in a socket, which is without limit while the server is frozen.
#[derive(Clone, Copy)]
struct ServerClock {
    /// Never more than the true offset, so no item is dated later than it was confirmed.
    offset: Offset,
    read: Time,
}

impl ServerClock {
    /// Takes in that the server's clock showed `time` at some moment between `sent` and `received`.
    fn updated(old: Option<Self>, time: ServerTime, sent: Time, received: Time) -> Self {
        let (least, most) = (Offset::between(time, received), Offset::between(time, sent));
        // A slow reply must not lower the offset, or a later item could be dated before an earlier.
        let kept = old.map(|old| old.offset).filter(|old| (least.0..=most.0).contains(&old.0));
        Self { offset: kept.unwrap_or(least), read: received }
    }
}
