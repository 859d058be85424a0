//! Keeping one good connection to an upstream.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{OnceCell, Semaphore, SemaphorePermit, watch};
use tokio::time::Instant;

use super::https::Https;
use super::pipeline::Pipeline;
use super::{Connector, Failure, Timing};
use crate::config::Protocol;
use crate::wire::{Request, Response};

/// How many resends at a time may have a connection to themselves.
const MAX_APART: usize = 8;

pub struct Dialer {
    connector: Connector,
    protocol: Protocol,
    /// Where new sends go. One that is replaced lives on while sends wait on it.
    current: Mutex<Arc<Connection>>,
    apart: Semaphore,
}

impl Dialer {
    pub fn new(connector: Connector, protocol: Protocol) -> Self {
        Self {
            connector,
            protocol,
            current: Mutex::new(Connection::new()),
            apart: Semaphore::new(MAX_APART),
        }
    }

    /// Servers close connections when idle or after so many queries, so a send that was lost that
    /// way is made again. It fails after two connections that its own question may have broken.
    pub async fn exchange(&self, request: &Request, timing: Timing) -> Result<Response, Failure> {
        let mut suspect = 0;
        loop {
            let (connection, _apart) = self.connection(timing);
            let waiting = Waiting::on(&connection);
            let session = connection.session.get_or_init(|| self.dial()).await;
            let place = connection.sends.fetch_add(1, Relaxed);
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
                    self.heard_on(&connection, place);
                    return outcome;
                }
                Err(Broken(failure)) => {
                    connection.retire();
                    drop(waiting);
                    suspect += u8::from(!connection.stopped_short_of(place).await);
                    if suspect == 2 {
                        return Err(failure);
                    }
                }
            }
        }
    }

    /// Many servers, Consul among them, answer a connection's queries in order. So any of the
    /// questions on one that went quiet may be what held up the rest, and their resends go apart.
    fn connection(&self, timing: Timing) -> (Arc<Connection>, Option<SemaphorePermit<'_>>) {
        let mut current = self.current.lock();
        if !current.activity.borrow().is_usable(timing.patience) {
            *current = Connection::new();
        }
        let was_stranded = current.created.elapsed() < timing.unanswered;
        match was_stranded.then(|| self.apart.try_acquire()) {
            Some(Ok(permit)) => (Connection::new(), Some(permit)),
            _ => (current.clone(), None),
        }
    }

    fn heard_on(&self, connection: &Arc<Connection>, place: u64) {
        connection.activity.send_modify(|activity| {
            activity.answered = activity.answered.max(Some(place));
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
            Protocol::Https { name, path } => {
                Session::Https(Https::start(stream, name, self.connector.addr.port(), path).await?)
            }
            _ => Session::Pipeline(Pipeline::start(stream)),
        })
    }
}

/// What the upstream made of a send, unless the connection ended first.
pub type Outcome = Result<Result<Response, Failure>, Broken>;

#[derive(Clone)]
pub struct Broken(pub Failure);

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

    /// Whether it answered some sends before the one at `place`, and none after. A send can be turned
    /// away, as by HTTP/2's GOAWAY, before the replies to earlier ones are read, so this waits for those.
    async fn stopped_short_of(&self, place: u64) -> bool {
        let mut activity = self.activity.subscribe();
        let settled =
            activity.wait_for(|activity| activity.answered.is_some() || activity.waiting == 0);
        settled.await.is_ok_and(|activity| activity.answered.is_some_and(|last| last < place))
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
    /// The place among the sends of the last that was answered.
    answered: Option<u64>,
    broken: bool,
}

impl Activity {
    fn is_usable(&self, patience: Duration) -> bool {
        let quiet = self.quiet_since.is_some_and(|since| since.elapsed() >= patience);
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
