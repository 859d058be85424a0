//! Keeping one good connection to an upstream, and replacing it when it closes or stops answering.
//!
//! A server may close a connection at any time, and many answer a connection's queries strictly in
//! order. Both would make one question fail or wait because of another, which this module prevents.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{OnceCell, Semaphore, SemaphorePermit, watch};
use tokio::time::Instant;

use super::channel::Timing;
use super::connector::Connector;
use super::failure::{ConnectionLost, Failure};
use super::https::Https;
use super::pipeline::Pipeline;
use crate::config::Protocol;
use crate::wire::{Request, Response};

/// How many resends at a time may have a connection to themselves.
const MAX_DEDICATED: usize = 8;

pub struct Dialer {
    connector: Connector,
    protocol: Protocol,
    /// Where new sends go. One that is replaced lives on while sends wait on it.
    current: Mutex<Arc<Connection>>,
    dedicated: Semaphore,
}

impl Dialer {
    pub fn new(connector: Connector, protocol: Protocol) -> Self {
        Self {
            connector,
            protocol,
            current: Mutex::new(Connection::new()),
            dedicated: Semaphore::new(MAX_DEDICATED),
        }
    }

    /// Servers close a connection when it is idle or has carried so many queries, so a send that was
    /// lost that way is repeated. A question can also be the reason that a server closes. So the
    /// send fails after two lost connections that it cannot be cleared of having caused.
    pub async fn exchange(&self, request: &Request, timing: Timing) -> Result<Response, Failure> {
        let mut losses = 0;
        loop {
            let (connection, _permit) = self.connection(timing);
            let waiting = Waiting::on(&connection);
            let session = connection.session.get_or_init(|| self.dial()).await;
            let sequence = connection.sends.fetch_add(1, Relaxed);
            let result = match session {
                Ok(Session::Pipeline(pipeline)) => pipeline.exchange(request).await,
                Ok(Session::Https(https)) => https.exchange(request).await,
                Err(failure) => {
                    connection.retire();
                    return Err(failure.clone());
                }
            };
            match result {
                Ok(outcome) => {
                    self.heard_on(&connection, sequence);
                    return outcome;
                }
                Err(ConnectionLost(failure)) => {
                    connection.retire();
                    drop(waiting);
                    losses += u8::from(!connection.closed_before(sequence).await);
                    if losses == 2 {
                        return Err(failure);
                    }
                }
            }
        }
    }

    /// The connection for a send. When one stops answering, any question on it may be the slow one
    /// that blocks the rest. Putting all their resends on the next connection would block that too,
    /// so each of them gets a connection to itself.
    fn connection(&self, timing: Timing) -> (Arc<Connection>, Option<SemaphorePermit<'_>>) {
        let mut current = self.current.lock();
        if !current.activity.borrow().is_usable(timing.max_silence) {
            *current = Connection::new();
        }
        let predates_connection = current.created.elapsed() < timing.unanswered;
        match predates_connection.then(|| self.dedicated.try_acquire()) {
            Some(Ok(permit)) => (Connection::new(), Some(permit)),
            _ => (current.clone(), None),
        }
    }

    fn heard_on(&self, connection: &Arc<Connection>, sequence: u64) {
        connection.activity.send_modify(|activity| {
            activity.answered = activity.answered.max(Some(sequence));
            activity.quiet_since = Some(Instant::now());
        });
        // A connection that was only slow is a better bet than one that has yet to answer.
        let mut current = self.current.lock();
        let untried = current.activity.borrow().answered.is_none();
        if untried && !connection.activity.borrow().broken {
            *current = connection.clone();
        }
    }

    async fn dial(&self) -> Result<Session, Failure> {
        let stream = self.connector.connect().await?;
        Ok(match &self.protocol {
            Protocol::Https { name, path } => Session::Https(
                Https::start(stream, name, self.connector.target.port(), path).await?,
            ),
            _ => Session::Pipeline(Pipeline::start(stream)),
        })
    }
}

struct Connection {
    created: Instant,
    session: OnceCell<Result<Session, Failure>>,
    sends: AtomicU64,
    activity: watch::Sender<Activity>,
}

impl Connection {
    /// It is dialled by its first send.
    fn new() -> Arc<Self> {
        let (session, sends, activity) = Default::default();
        Arc::new(Self { created: Instant::now(), session, sends, activity })
    }

    fn retire(&self) {
        self.activity.send_modify(|activity| activity.broken = true);
    }

    /// Whether the connection answered some sends before the one numbered `sequence`, and none after.
    /// That is how a server's limit on queries looks. HTTP/2's GOAWAY can reject a send before the
    /// replies to earlier ones are read, so this waits for those replies.
    async fn closed_before(&self, sequence: u64) -> bool {
        let mut activity = self.activity.subscribe();
        let known =
            activity.wait_for(|activity| activity.answered.is_some() || activity.waiting == 0);
        known.await.is_ok_and(|activity| activity.answered.is_some_and(|last| last < sequence))
    }
}

enum Session {
    Pipeline(Pipeline),
    Https(Https),
}

#[derive(Default)]
struct Activity {
    waiting: usize,
    /// The last reply, or the start of the wait if that is later.
    quiet_since: Option<Instant>,
    /// The highest number of a send that was answered.
    answered: Option<u64>,
    broken: bool,
}

impl Activity {
    fn is_usable(&self, max_silence: Duration) -> bool {
        let quiet = self.quiet_since.is_some_and(|since| since.elapsed() >= max_silence);
        !(self.broken || self.waiting > 0 && quiet)
    }
}

/// Counts a send as waiting on a connection until it ends or is dropped.
struct Waiting<'a>(&'a Connection);

impl<'a> Waiting<'a> {
    fn on(connection: &'a Connection) -> Self {
        connection.activity.send_modify(|activity| {
            if activity.waiting == 0 {
                activity.quiet_since = Some(Instant::now());
            }
            activity.waiting += 1;
        });
        Self(connection)
    }
}

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.0.activity.send_modify(|activity| activity.waiting -= 1);
    }
}
