//! Seeded histories of a registry that fails by answering: wipes, refills, slowdowns and replicas
//! that are cut off, among real changes and removals.
//!
//! The history knows what is true of each service, so every answer is held against that. No last
//! good answer may be lost to a wipe, and no single real removal may be delayed.

use std::time::Duration;

use anyhow::{Context, Result, ensure};

use super::universe::{one_in, pick};
use crate::base::jitter;
use crate::testing::number_from_env;
use crate::testing::scenario::Stage;
use crate::testing::world::{World, text};

const SERVICES: usize = 7;
const EPISODES: usize = 8;
const SENTINEL: &str = "consul.service.consul";
const REPLICA_GRACE: Duration = Duration::from_millis(50);
const CLIENT_TIMEOUT: Duration = Duration::from_millis(500);

#[test]
fn no_good_answer_is_lost_to_a_wipe_and_no_removal_is_delayed() -> Result<()> {
    let first = number_from_env("HOLDFAST_SEED").unwrap_or(0);
    let count = number_from_env("HOLDFAST_HISTORIES").map_or(12, |count| count.div_ceil(20));
    (first..first + count).try_for_each(|seed| {
        World::run(seed, async |world| {
            let mut history = History::new(Stage::new(world));
            let result = history.unfold().await;
            result
                .with_context(|| format!("{}\nwith HOLDFAST_SEED={seed}", history.steps.join("\n")))
        })
    })
}

struct History {
    stage: Stage,
    steps: Vec<String>,
    replicas: &'static [&'static str],
    round_trip: Duration,
    /// The last byte of each service's address, or `None` once it is really removed.
    hosts: [Option<u16>; SERVICES],
    last_host: u16,
}

impl History {
    fn new(stage: Stage) -> Self {
        let replicas = pick(&[&["one"][..], &["one", "two", "three"]]);
        let round_trip = Duration::from_millis(pick(&[1, 10]));
        Self {
            stage,
            steps: Vec::new(),
            replicas,
            round_trip,
            hosts: [None; SERVICES],
            last_host: 0,
        }
    }

    async fn unfold(&mut self) -> Result<()> {
        let watch = pick(&["", "watch=one"]);
        self.stage
            .play(&format!("zone consul {} discovery {watch}", self.replicas.join(" ")))
            .await?;
        self.steps.push(format!("{:?} {watch}", self.replicas));
        self.on_all(&format!("has {SENTINEL} 0 A 192.0.2.250")).await?;
        self.on_all("denies with SOA 0 0").await?;
        self.on_all(&format!("takes {:?}", self.round_trip)).await?;
        self.stage.play("wait 1s").await?;
        for service in 0..SERVICES {
            self.change(service).await?;
        }
        for _ in 0..EPISODES {
            let service = jitter::within(0..SERVICES as u64) as usize;
            match jitter::within(0..8) {
                0 => self.change(service).await?,
                1..4 => self.remove(service).await?,
                4..6 => self.wipe().await?,
                6 => self.slow_down(watch.is_empty()).await?,
                _ => self.cut_off(service).await?,
            }
            self.maybe_interrupt().await?;
        }
        Ok(())
    }

    async fn change(&mut self, service: usize) -> Result<()> {
        self.last_host += 1;
        self.hosts[service] = Some(self.last_host);
        self.on_all(&self.registration(service)).await?;
        // A watch needs one round trip to DNS to replace what it has leased. Before that, the check
        // of an earlier denial may wait 400 ms for the watch, and a client would share its result.
        self.step("wait 500ms").await?;
        self.expect_truth(service, CLIENT_TIMEOUT).await
    }

    /// One more round trip is all that the guard may cost.
    async fn remove(&mut self, service: usize) -> Result<()> {
        self.hosts[service] = None;
        self.on_all(&format!("lacks {}", name(service))).await?;
        // A client could otherwise join a refresh that the registry answered before the removal.
        self.step(&format!("wait {:?}", self.round_trip)).await?;
        self.expect_truth(service, self.round_trip * 3 + REPLICA_GRACE).await?;
        self.change(service).await
    }

    /// Every service vanishes. They come back one by one, and each can then be removed for real.
    async fn wipe(&mut self) -> Result<()> {
        self.on_all("registry wipes").await?;
        let loses_sentinel = one_in(2);
        if loses_sentinel {
            self.on_all(&format!("lacks {SENTINEL}")).await?;
        }
        // A watch leases its entries until its next heartbeat.
        self.step("wait 6s").await?;
        let mut missing = Vec::from_iter(0..SERVICES);
        while !missing.is_empty() {
            for &service in &missing {
                let reply = self.ask(service, CLIENT_TIMEOUT).await?;
                let last_good = format!("stale 1 A {}", self.address(service));
                ensure!(reply == last_good, "{} was lost to the wipe: {reply}", name(service));
            }
            self.maybe_interrupt().await?;
            self.step(&format!("wait {}ms", jitter::within(1..20_000))).await?;
            self.on_all(&format!("has {SENTINEL} 0 A 192.0.2.250")).await?;
            let service = missing.swap_remove(jitter::within(0..missing.len() as u64) as usize);
            self.change(service).await?;
            if one_in(3) && missing.len() < SERVICES - 1 {
                self.step("wait 1100ms").await?;
                self.remove(service).await?;
            }
        }
        self.step("wait 1100ms").await
    }

    async fn slow_down(&mut self, is_unwatched: bool) -> Result<()> {
        self.on_all(&format!("takes {}ms", pick(&[700, 3000]))).await?;
        for round in 0..30 {
            let service = round % SERVICES;
            // A watch may lease all names but one, and one late name does not make a zone slow.
            let limit = if round < 3 || !is_unwatched { CLIENT_TIMEOUT } else { Duration::ZERO };
            let reply = self.ask(service, limit).await?;
            ensure!(reply.ends_with(&self.address(service)), "{reply}");
            ensure!(!is_unwatched || reply.starts_with("stale"), "{reply}");
            self.step("wait 100ms").await?;
        }
        self.on_all(&format!("takes {:?}", self.round_trip)).await?;
        self.step("wait 4s").await?;
        self.ask(0, CLIENT_TIMEOUT).await?;
        self.step("wait 1s").await?;
        self.expect_truth(0, CLIENT_TIMEOUT).await
    }

    /// The quickest replica misses a change or a removal, and is outvoted within one period.
    async fn cut_off(&mut self, service: usize) -> Result<()> {
        let [healthy @ .., cut_off] = self.replicas else { return Ok(()) };
        if healthy.is_empty() {
            return Ok(());
        }
        self.last_host += 1;
        self.hosts[service] = one_in(2).then_some(self.last_host);
        self.step(&format!("{cut_off} takes 0s")).await?;
        for replica in healthy {
            self.step(&format!("{replica} {}", self.registration(service))).await?;
        }
        self.step("wait 2s").await?;
        for _ in 0..40 {
            self.expect_truth(service, CLIENT_TIMEOUT).await?;
            self.step("wait 700ms").await?;
        }
        self.step(&format!("{cut_off} takes {:?}", self.round_trip)).await?;
        self.change(service).await
    }

    async fn maybe_interrupt(&mut self) -> Result<()> {
        self.step(pick(&["reload", "restart after 1s", "wait 1ms", "wait 1ms"])).await
    }

    async fn expect_truth(&mut self, service: usize, limit: Duration) -> Result<()> {
        let truth = self.hosts[service]
            .map_or("NXDOMAIN 0 SOA".into(), |_| format!("0 A {}", self.address(service)));
        let reply = self.ask(service, limit).await?;
        ensure!(reply == truth, "{} got {reply}, and the truth is {truth}", name(service));
        Ok(())
    }

    async fn ask(&mut self, service: usize, limit: Duration) -> Result<String> {
        let answer = self.stage.ask(&name(service)).await?;
        let reply = text::of_reply(&answer.reply);
        self.steps.push(format!("ask {} => {reply} after {:?}", name(service), answer.wait));
        ensure!(answer.wait <= limit, "the client waited longer than {limit:?}");
        Ok(reply)
    }

    fn registration(&self, service: usize) -> String {
        match self.hosts[service] {
            Some(_) => format!("has {} 0 A {}", name(service), self.address(service)),
            None => format!("lacks {}", name(service)),
        }
    }

    fn address(&self, service: usize) -> String {
        let [high, low] = self.hosts[service].unwrap_or(0).to_be_bytes();
        format!("10.0.{high}.{low}")
    }

    /// All replicas take the step at one moment, as those of a healthy cluster nearly do.
    async fn on_all(&mut self, step: &str) -> Result<()> {
        self.steps.push(format!("all: {step}"));
        for replica in self.replicas {
            self.stage.act(&Vec::from_iter([*replica].into_iter().chain(step.split(' ')))).await?;
        }
        self.stage.world.settle().await;
        Ok(())
    }

    async fn step(&mut self, step: &str) -> Result<()> {
        self.steps.push(step.to_owned());
        self.stage.world.trace.take();
        self.stage.perform(step).await
    }
}

fn name(service: usize) -> String {
    format!("s{service}.service.consul")
}
