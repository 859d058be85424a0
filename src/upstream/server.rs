//! One upstream, and the health checks that find out why it is late.
//!
//! A health check asks for a name that only this process knows. Any reply shows that the upstream is
//! alive; the name arriving as a query shows that the upstream forwards back to us.

use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use tracing::{info, warn};

use super::channel::{Channel, Timing, Transport};
use super::failure::Failure;
use super::health::Health;
use crate::base::clock::{Clock, Time};
use crate::base::jitter;
use crate::config::{Protocol, Upstream};
use crate::wire::{Dnssec, Name, NameRef, Question, Request, Response, Type};

/// How long a send goes unanswered before the first health check.
const CHECK_DELAY: Duration = Duration::from_millis(400);
const CHECK_INTERVAL_MS: std::ops::Range<u64> = 800..1200;
const CHECK_TIMEOUT: Duration = Duration::from_secs(4);
/// An upstream that answers other queries is checked only to find a loop, and this seldom.
const LOOP_CHECK_INTERVAL: Duration = Duration::from_secs(10);
const LOOP_MEMORY: Duration = Duration::from_secs(15);

pub struct Server {
    pub upstream: Upstream,
    pub health: Health,
    zone: Name,
    /// Absent if the zone's name leaves no room for another label.
    check_name: Option<Name>,
    state: Mutex<State>,
    clock: Clock,
}

struct State {
    channel: Arc<dyn Channel>,
    checking: bool,
    checked: Time,
    looped: Time,
    /// The last reason for being unreachable that was logged, and over what.
    last_error: Option<(Arc<str>, Transport)>,
}

impl Server {
    pub(super) fn new(
        zone: Name,
        upstream: Upstream,
        channel: Arc<dyn Channel>,
        clock: Clock,
    ) -> Self {
        let label = format!("holdfast-probe-{:016x}", rand::random::<u64>());
        Self {
            upstream,
            health: Health::default(),
            check_name: zone.child(label.as_bytes()),
            zone,
            state: Mutex::new(State {
                channel,
                checking: false,
                checked: Time::LONG_AGO,
                looped: Time::LONG_AGO,
                last_error: None,
            }),
            clock,
        }
    }

    /// Why the upstream cannot be reached, if it cannot and the reason is known.
    pub fn last_error(&self) -> Option<Arc<str>> {
        self.state.lock().last_error.clone().map(|(cause, _)| cause)
    }

    pub(super) fn set_channel(&self, channel: Arc<dyn Channel>) {
        self.state.lock().channel = channel;
    }

    pub(super) fn first_transport(&self) -> Transport {
        match self.upstream.protocol {
            Protocol::Udp => Transport::Datagram,
            _ => Transport::Stream,
        }
    }

    /// One send, whose outcome counts toward the upstream's health.
    pub(super) async fn exchange(
        self: &Arc<Self>,
        request: Request,
        transport: Transport,
        unanswered: Duration,
    ) -> Result<Response, Failure> {
        // A little under the delay, so that a resend never follows its original into a dead connection.
        let max_silence = self.health.resend_delay() - Duration::from_millis(50);
        let (channel, sent) = (self.state.lock().channel.clone(), self.clock.now());
        let result = channel.exchange(request, transport, Timing { max_silence, unanswered }).await;
        match &result {
            Err(Failure::Unreachable(cause)) => self.unreachable(cause, transport, sent),
            Err(Failure::Overloaded) => {}
            _ => self.heard(transport, sent),
        }
        result
    }

    /// Notes that what was `sent` should have been answered by now, and starts health checks to learn why not.
    pub(super) fn overdue(self: &Arc<Self>, sent: Time, now: Time) {
        self.health.missed(sent);
        self.health.demote(now);
        let mut state = self.state.lock();
        let wanted = self.health.is_silent() || now >= state.checked + LOOP_CHECK_INTERVAL;
        if wanted && !std::mem::replace(&mut state.checking, true) {
            let delay = (sent + CHECK_DELAY).since(now);
            tokio::spawn(Self::check_while_silent(Arc::downgrade(self), delay));
        }
    }

    pub(super) fn is_own_health_check(&self, name: NameRef<'_>) -> bool {
        let ours = self.check_name.as_ref().is_some_and(|check| check.view() == name);
        if ours {
            self.state.lock().looped = self.clock.now();
            warn!(
                zone = %self.zone, upstream = %self.upstream,
                "forwarding loop: the upstream sends our queries back to us; point it at another resolver"
            );
        }
        ours
    }

    pub(super) fn is_looping(&self, now: Time) -> bool {
        now < self.state.lock().looped + LOOP_MEMORY
    }

    fn heard(&self, transport: Transport, sent: Time) {
        if self.health.heard(sent, self.clock.now()) {
            info!(zone = %self.zone, upstream = %self.upstream, "upstream is back");
        }
        self.state.lock().last_error.take_if(|(_, over)| *over == transport);
    }

    fn unreachable(self: &Arc<Self>, cause: &Arc<str>, transport: Transport, sent: Time) {
        let last_error = Some((cause.clone(), transport));
        if std::mem::replace(&mut self.state.lock().last_error, last_error.clone()) != last_error {
            warn!(zone = %self.zone, upstream = %self.upstream, %cause, "cannot reach upstream");
        }
        self.overdue(sent, self.clock.now());
    }

    /// Holds the server weakly, so that a reload that removes it ends the health checks.
    async fn check_while_silent(server: Weak<Self>, delay: Duration) {
        tokio::time::sleep(delay).await;
        let (mut first, mut reported) = (true, false);
        while let Some(server) = server.upgrade() {
            let now = server.clock.now();
            {
                let mut state = server.state.lock();
                state.checking = std::mem::take(&mut first) || server.health.is_silent();
                if !state.checking {
                    return;
                }
                state.checked = now;
            }
            let down = server.health.is_down(now);
            if down && !reported {
                warn!(zone = %server.zone, upstream = %server.upstream, "upstream is down");
            }
            reported = down;
            server.send_check();
            tokio::time::sleep(Duration::from_millis(jitter::within(CHECK_INTERVAL_MS))).await;
        }
    }

    fn send_check(self: Arc<Self>) {
        let question = Question {
            name: self.check_name.as_ref().unwrap_or(&self.zone).clone(),
            qtype: Type::SOA,
            dnssec: Dnssec::default(),
        };
        let request = Request { question, edns: false };
        tokio::spawn(tokio::time::timeout(CHECK_TIMEOUT, async move {
            self.exchange(request, self.first_transport(), Duration::ZERO).await.ok();
        }));
    }
}
