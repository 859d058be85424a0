//! The one HTTP/2 connection that a zone's watches share, and the limits on what they ask of it.
//!
//! An API server sends a quiet watch nothing but a bookmark each minute, which is too seldom to
//! keep a lease. So the connection is pinged, and each reply is a proof for the watches on it: the
//! server is there, and all that it sent before has arrived.

use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::Bytes;
use h2::client::SendRequest;
use h2::{Ping, PingPong, RecvStream};
use hyper::header::{ACCEPT, AUTHORIZATION, HeaderValue, RETRY_AFTER, USER_AGENT};
use hyper::{Request, StatusCode};
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio_util::task::AbortOnDropHandle;

use super::failure::Failure;
use crate::base::clock::{Clock, Time};
use crate::config;
use crate::discovery::backoff::{Backoff, MAX_RETRY_AFTER, RateLimit, pause_until};
use crate::upstream::Connector;

const PING_INTERVAL: Duration = Duration::from_secs(5);
/// How long the server has to accept a connection, or to answer a ping or a request.
pub const TIMEOUT: Duration = Duration::from_secs(8);
/// All the zone's watches together make one request in this time, with a burst.
const REQUEST_INTERVAL: Duration = Duration::from_millis(100);
const REQUEST_BURST: u32 = 20;
/// The least time between attempts to connect, however urgent.
const MIN_DIAL_INTERVAL: Duration = Duration::from_secs(1);
/// More than the windows of 100 streams together, so that one unread stream stalls no other.
const CONNECTION_WINDOW: u32 = 8 << 20;

/// One API server.
pub struct Api {
    watch: config::Watch,
    server: config::ApiServer,
    tls: config::ZoneTls,
    dialing: tokio::sync::Mutex<Dialing>,
    requests: Mutex<RateLimit>,
    throttled_until: Mutex<Time>,
}

#[derive(Default)]
struct Dialing {
    /// The watches own it, so it closes with the last of them.
    current: Weak<Connection>,
    /// The last attempt if it failed, so that the watches share it and do not each make their own.
    failed: Option<FailedDial>,
    backoff: Backoff,
}

struct FailedDial {
    failure: Failure,
    at: Time,
    retry_at: Time,
}

pub struct Connection {
    sender: SendRequest<Bytes>,
    /// When the last ping that was answered was sent, or why the connection has ended.
    pub proof: watch::Receiver<Result<Time, Failure>>,
    _driver: AbortOnDropHandle<()>,
}

impl Api {
    /// Fails if the token or the certificates cannot be read. They are read again at each use,
    /// because the kubelet replaces them while a pod runs.
    pub fn new(watch: &config::Watch, tls: &config::ZoneTls) -> Result<Self, config::Error> {
        let api = Self {
            watch: watch.clone(),
            server: watch.server()?,
            tls: tls.for_watch(watch),
            dialing: Default::default(),
            requests: Mutex::new(RateLimit::new(REQUEST_INTERVAL, REQUEST_BURST)),
            throttled_until: Mutex::new(Time::LONG_AGO),
        };
        api.connector().and_then(|_| watch.token()).map(|_| api)
    }

    /// The open connection, or a new one. An `urgent` caller does not wait out the backoff.
    pub async fn connection(
        &self,
        clock: &Clock,
        urgent: bool,
    ) -> Result<Arc<Connection>, Failure> {
        let mut dialing = self.dialing.lock().await;
        if let Some(connection) = dialing.current.upgrade()
            && connection.is_usable().await
        {
            return Ok(connection);
        }
        if let Some(FailedDial { failure, at, retry_at }) = &dialing.failed
            && clock.now() < (*at + MIN_DIAL_INTERVAL).max(if urgent { *at } else { *retry_at })
        {
            return Err(failure.clone());
        }
        let dialed = tokio::time::timeout(TIMEOUT, self.dial(clock)).await;
        let connection = dialed.unwrap_or(Err(Failure::Timeout)).inspect_err(|failure| {
            let (at, delay) = (clock.now(), dialing.backoff.next_delay());
            dialing.failed =
                Some(FailedDial { failure: failure.clone(), at, retry_at: at + delay });
        })?;
        *dialing = Dialing { current: Arc::downgrade(&connection), ..Dialing::default() };
        Ok(connection)
    }

    /// Makes a request once the rate limit allows, and gives the body of a reply with status 200.
    pub async fn get(
        &self,
        on: &Connection,
        path: &str,
        clock: &Clock,
    ) -> Result<RecvStream, Failure> {
        let earliest = clock.now().max(*self.throttled_until.lock());
        let turn = self.requests.lock().reserve(earliest).max(earliest);
        pause_until(clock, turn).await;
        // The server may have asked for a pause while this request waited for its turn.
        let pause = self.throttled_until.lock().since(clock.now());
        if !pause.is_zero() {
            return Err(Failure::Throttled(pause));
        }
        let request = self.request(path)?;
        let exchange =
            async { on.sender.clone().ready().await?.send_request(request, true)?.0.await };
        let reply = tokio::time::timeout(TIMEOUT, exchange).await.map_err(|_| Failure::Timeout)?;
        let (head, body) = reply?.into_parts();
        if head.status == StatusCode::OK {
            return Ok(body);
        }
        let seconds =
            head.headers.get(RETRY_AFTER).and_then(|text| text.to_str().ok()?.parse().ok());
        Err(Failure::of_status(head.status.as_u16(), seconds))
    }

    /// Stops every watch's requests for as long as the server has asked.
    pub fn throttle(&self, wait: Duration, now: Time) {
        let mut until = self.throttled_until.lock();
        *until = (now + wait.min(MAX_RETRY_AFTER)).max(*until);
    }

    fn request(&self, path: &str) -> Result<Request<()>, Failure> {
        let mut request = Request::get(format!("https://{}{path}", self.server.authority()))
            .header(ACCEPT, "application/json")
            .header(USER_AGENT, concat!("holdfast/", env!("CARGO_PKG_VERSION")));
        if let Some(token) = self.watch.token().map_err(Failure::other)? {
            let mut value =
                HeaderValue::try_from(format!("Bearer {token}")).map_err(Failure::other)?;
            value.set_sensitive(true);
            request = request.header(AUTHORIZATION, value);
        }
        request.body(()).map_err(Failure::other)
    }

    fn connector(&self) -> Result<Connector, config::Error> {
        Connector::new(
            self.server.target.clone(),
            self.server.tls_name.as_deref(),
            b"h2",
            &self.tls,
        )
    }

    async fn dial(&self, clock: &Clock) -> Result<Arc<Connection>, Failure> {
        let (began, connector) = (clock.now(), self.connector().map_err(Failure::other)?);
        let stream = connector.connect().await?;
        let mut builder = h2::client::Builder::new();
        builder.initial_connection_window_size(CONNECTION_WINDOW).enable_push(false);
        let (sender, mut http) = builder.handshake(stream).await?;
        let pings = http.ping_pong().expect("a new connection's pings have not been taken");
        let ((proofs, proof), clock) = (watch::channel(Ok(began)), clock.clone());
        let driver = tokio::spawn(async move {
            let failure = tokio::select! {
                ended = &mut http => ended.map_or_else(Failure::from, |()| Failure::Closed),
                failure = ping(pings, &proofs, &clock) => failure,
            };
            // This comes before the streams are dropped, so that the watches hear the true cause.
            proofs.send_modify(|proof| *proof = Err(failure));
        });
        Ok(Arc::new(Connection { sender, proof, _driver: AbortOnDropHandle::new(driver) }))
    }
}

impl Connection {
    /// A server that is shutting down takes no new request, although its pings are still answered.
    async fn is_usable(&self) -> bool {
        let is_open = self.proof.borrow().is_ok();
        is_open && self.sender.clone().ready().await.is_ok()
    }
}

/// Pings until one is not answered.
async fn ping(
    mut pings: PingPong,
    proofs: &watch::Sender<Result<Time, Failure>>,
    clock: &Clock,
) -> Failure {
    loop {
        tokio::time::sleep(PING_INTERVAL).await;
        let sent = clock.now();
        match tokio::time::timeout(TIMEOUT, pings.ping(Ping::opaque())).await {
            Ok(Ok(_)) => proofs.send_modify(|proof| *proof = Ok(sent)),
            Ok(Err(error)) => return error.into(),
            Err(_) => return Failure::Timeout,
        }
    }
}
