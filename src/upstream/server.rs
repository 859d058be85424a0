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

/// How long a failure of TCP is remembered, for a server that is normally asked over UDP.
const TCP_FAILURE_MEMORY: Duration = Duration::from_secs(30);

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
    tcp_failed: Time,
    warned_of_truncated_stream: bool,
    /// A reload has removed it. Refreshes that began earlier may still hear from it.
    retired: bool,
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
                tcp_failed: Time::LONG_AGO,
                warned_of_truncated_stream: false,
                retired: false,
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

    pub(super) fn retire(&self) {
        self.state.lock().retired = true;
    }

    /// Records that a reply was used as it came over UDP, because TCP could not complete it.
    pub(super) fn tcp_failed(&self, failure: &Failure, now: Time) {
        let mut state = self.state.lock();
        // The memory is not extended, so that TCP gets its full time again now and then.
        if now >= state.tcp_failed + TCP_FAILURE_MEMORY {
            state.tcp_failed = now;
        }
        if state.last_error.is_none() {
            let cause = format!("TCP fails, so large answers may lack records ({failure})");
            warn!(zone = %self.zone, upstream = %self.upstream, "{cause}");
            state.last_error = Some((cause.into(), Transport::Stream));
        }
    }

    pub(super) fn has_tcp_failed(&self, now: Time) -> bool {
        now < self.state.lock().tcp_failed + TCP_FAILURE_MEMORY
    }

    pub(super) fn warn_of_truncated_stream(&self) {
        if !std::mem::replace(&mut self.state.lock().warned_of_truncated_stream, true) {
            warn!(
                zone = %self.zone, upstream = %self.upstream,
                "a reply over TCP was truncated, so that answer lacks records"
            );
        }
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
            // A server that takes no TCP may still answer over UDP, so it is not taken for silent.
            Err(Failure::Unreachable(_)) if transport != self.first_transport() => {}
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
        let was_down = self.health.heard(sent, self.clock.now());
        let mut state = self.state.lock();
        if was_down && !state.retired {
            info!(zone = %self.zone, upstream = %self.upstream, "upstream is back");
        }
        if state.last_error.take_if(|(_, over)| *over == transport).is_some() {
            state.tcp_failed = Time::LONG_AGO;
        }
    }

    fn unreachable(self: &Arc<Self>, cause: &Arc<str>, transport: Transport, sent: Time) {
        let last_error = Some((cause.clone(), transport));
        let mut state = self.state.lock();
        if std::mem::replace(&mut state.last_error, last_error.clone()) != last_error
            && !state.retired
        {
            warn!(zone = %self.zone, upstream = %self.upstream, %cause, "cannot reach upstream");
        }
        drop(state);
        self.overdue(sent, self.clock.now());
    }

    /// The reference is weak, so that these checks do not keep a server alive that nothing else uses.
    async fn check_while_silent(server: Weak<Self>, delay: Duration) {
        tokio::time::sleep(delay).await;
        let (mut first, mut reported) = (true, false);
        while let Some(server) = server.upgrade() {
            let now = server.clock.now();
            {
                let mut state = server.state.lock();
                state.checking = std::mem::take(&mut first) || server.health.is_silent();
                if !state.checking || state.retired {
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
