//! The upstreams of one zone, taken together.

use std::collections::VecDeque;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use futures_util::FutureExt;
use parking_lot::Mutex;
use smallvec::SmallVec;

use super::attempt::Progress;
use super::channel::Channel;
use super::failure::Failure;
use super::race::{Answer, Race, RaceOptions};
use super::server::Server;
use crate::base::clock::{Clock, Time};
use crate::config;
use crate::wire::{Name, NameRef, Question, Response};

pub struct Upstreams {
    servers: Vec<Arc<Server>>,
    /// How long the latest successful refreshes took.
    latencies: Mutex<VecDeque<Duration>>,
    clock: Clock,
}

const LATENCY_SAMPLES: usize = 64;

impl Upstreams {
    /// The servers of `zone`, each with its channel. Those that `previous` has as well keep their
    /// health, and the rest of `previous` are retired.
    pub fn new(
        zone: &config::Zone,
        channels: Vec<Arc<dyn Channel>>,
        previous: Option<&Self>,
        clock: Clock,
    ) -> Self {
        let (name, known) = (Name::from(&zone.name), previous.map_or(&[][..], Self::servers));
        let servers = zone.upstreams.iter().zip(channels).map(|(upstream, channel)| {
            let Some(server) = known.iter().find(|server| server.upstream == *upstream) else {
                return Arc::new(Server::new(
                    name.clone(),
                    upstream.clone(),
                    channel,
                    clock.clone(),
                ));
            };
            server.set_channel(channel);
            server.clone()
        });
        let removed = known.iter().filter(|server| !zone.upstreams.contains(&server.upstream));
        removed.for_each(|server| server.retire());
        let latencies = previous.map(|previous| previous.latencies.lock().clone());
        Self {
            servers: servers.collect(),
            latencies: Mutex::new(latencies.unwrap_or_default()),
            clock,
        }
    }

    /// Asks `question`, and returns what [`Race::finish`] does. `judge` reads a response, given the
    /// index of its server and the time at which it came.
    pub async fn ask<T>(
        &self,
        question: &Question,
        options: &RaceOptions,
        judge: impl Fn(&Response, usize, Time) -> Result<Answer<T>, Failure>,
    ) -> Result<SmallVec<[(T, Time); 1]>, Failure> {
        if self.servers.is_empty() {
            return Err(Failure::Unreachable("its host name has no usable address".into()));
        }
        let started = self.clock.now();
        let mut race = Race::new(&self.servers, options, started);
        let (mut sends, mut now) = (SmallVec::new(), started);
        while let Some(wake) = race.advance(now, |send| sends.push(Box::pin(send.run(question)))) {
            let received = tokio::select! {
                biased;
                received = first_to_end(&mut sends) => Some(received),
                () = tokio::time::sleep(wake.since(now)) => None,
            };
            now = self.clock.now();
            let (attempt, progress) = if let Some((send, result)) = received {
                (send.attempt, race.attempts[send.attempt].receive(&send, result, now))
            } else if let Some(late) = race.attempts.iter().position(|it| now >= it.tcp_deadline())
            {
                (late, race.attempts[late].give_up_tcp(Failure::Timeout, now))
            } else {
                continue;
            };
            let answer = match progress {
                Progress::Pending => continue,
                Progress::Answered(response) => judge(&response, race.attempts[attempt].index, now),
                Progress::Failed(failure) => Err(failure),
            };
            match answer {
                Ok(answer) => race.answered(attempt, answer, now),
                Err(failure) => race.fail(attempt, failure, now),
            }
        }
        race.finish().inspect(|_| self.record_latency(now.since(started)))
    }

    /// In the order of the configuration.
    pub fn servers(&self) -> &[Arc<Server>] {
        &self.servers
    }

    /// Ends the health checks and log lines of a zone that a reload has removed.
    pub fn retire(&self) {
        self.servers.iter().for_each(|server| server.retire());
    }

    /// Has the others asked before `upstream` for a while.
    pub fn demote(&self, upstream: &config::Upstream, now: Time) {
        let servers = self.servers.iter().filter(|server| server.upstream == *upstream);
        servers.for_each(|server| server.health.demote(now));
    }

    /// When an upstream last came back from being down with a reply that took no longer than `limit`.
    pub fn recovered_within(&self, limit: Duration) -> Time {
        let recoveries = self.servers.iter().map(|server| server.health.recovery());
        let quick = recoveries.filter(|(_, round_trip)| *round_trip <= limit);
        quick.map(|(when, _)| when).max().unwrap_or(Time::LONG_AGO)
    }

    /// Whether every server owes a reply and has sent none since. They need not be down yet.
    pub fn all_silent(&self) -> bool {
        !self.servers.is_empty() && self.servers.iter().all(|server| server.health.is_silent())
    }

    /// False while there are none, since the lookup of a host name may be about to give some.
    pub fn all_down(&self, now: Time) -> bool {
        !self.servers.is_empty() && self.servers.iter().all(|server| server.health.is_down(now))
    }

    /// When an upstream last came back from being down.
    pub fn recovered(&self) -> Time {
        self.recovered_within(Duration::MAX)
    }

    /// The time that nine in ten recent refreshes kept to.
    pub fn p90_latency(&self) -> Option<Duration> {
        let mut latencies = Vec::from(self.latencies.lock().clone());
        let rank = (latencies.len() * 9).div_ceil(10).checked_sub(1)?;
        Some(*latencies.select_nth_unstable(rank).1)
    }

    /// Whether `name` is one of our own health checks, come back to us through a forwarding loop.
    pub fn is_own_health_check(&self, name: NameRef<'_>) -> bool {
        self.servers.iter().any(|server| server.is_own_health_check(name))
    }

    fn record_latency(&self, latency: Duration) {
        let mut latencies = self.latencies.lock();
        if latencies.len() == LATENCY_SAMPLES {
            latencies.pop_front();
        }
        latencies.push_back(latency);
    }
}

/// Removes the first of `sends` that ends, and returns its result. A refresh nearly always has one
/// send, for which `FuturesUnordered` would cost two more allocations and one more wake-up.
async fn first_to_end<F: Future + Unpin>(sends: &mut SmallVec<[F; 2]>) -> F::Output {
    let poll = std::future::poll_fn(|context| {
        for index in 0..sends.len() {
            if let Poll::Ready(result) = sends[index].poll_unpin(context) {
                sends.remove(index);
                return Poll::Ready(result);
            }
        }
        Poll::Pending
    });
    poll.await
}
