//! The upstreams of one zone, taken together.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use parking_lot::Mutex;

use super::channel::Channel;
use super::failure::Failure;
use super::race::{Grade, Race, RaceOptions};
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
    pub fn new(zone: &config::Zone, channels: Vec<Arc<dyn Channel>>, clock: Clock) -> Self {
        let name = Name::from(&zone.name);
        let servers = zone.upstreams.iter().zip(channels).map(|(upstream, channel)| {
            Arc::new(Server::new(name.clone(), upstream.clone(), channel, clock.clone()))
        });
        Self { servers: servers.collect(), latencies: Mutex::default(), clock }
    }

    /// The best answer to `question`, as `judge` reads a response and the index of its server.
    pub async fn ask<T>(
        &self,
        question: &Question,
        options: &RaceOptions,
        judge: impl Fn(&Response, usize) -> Result<(T, Grade), Failure>,
    ) -> Result<T, Failure> {
        let started = self.clock.now();
        let mut race = Race::new(&self.servers, options, started);
        let mut sends = FuturesUnordered::new();
        let mut best = None;
        loop {
            let now = self.clock.now();
            let Some(wake) = race.advance(now, |send| sends.push(send.run(question))) else {
                break;
            };
            let (send, result) = tokio::select! {
                biased;
                Some(outcome) = sends.next() => outcome,
                () = tokio::time::sleep(wake.since(now)) => continue,
            };
            let now = self.clock.now();
            let Some(response) = race.receive(&send, result, now) else {
                continue;
            };
            match judge(&response, race.attempts[send.attempt].index) {
                Ok((answer, grade)) => {
                    race.answered(&send, grade, now);
                    if best.as_ref().is_none_or(|(_, held)| grade > *held) {
                        best = Some((answer, grade));
                    }
                }
                Err(failure) => race.fail(send.attempt, failure, now),
            }
        }
        let (answer, _) = best.ok_or(race.failure)?;
        self.record_latency(self.clock.now().since(started));
        Ok(answer)
    }

    pub fn servers(&self) -> &[Arc<Server>] {
        &self.servers
    }

    /// Uses `channels` from now on, as after certificates were read again.
    pub fn set_channels<'a>(
        &self,
        channels: impl Iterator<Item = (&'a config::Upstream, Arc<dyn Channel>)>,
    ) {
        for (upstream, channel) in channels {
            if let Some(server) = self.servers.iter().find(|server| server.upstream == *upstream) {
                server.set_channel(channel);
            }
        }
    }

    pub fn all_down(&self, now: Time) -> bool {
        self.servers.iter().all(|server| server.health.is_down(now))
    }

    /// When an upstream last came back from being down.
    pub fn recovered(&self) -> Time {
        let recoveries = self.servers.iter().map(|server| server.health.recovered());
        recoveries.max().unwrap_or(Time::LONG_AGO)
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
