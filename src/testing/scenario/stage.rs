//! Carrying out the steps of a script.

use std::time::Duration;

use anyhow::{Context, Result, bail};
use tokio::time::sleep;

use super::behaviour;
use super::expect::{self, clause, span};
use super::settings::Settings;
use crate::cache::Selector;
use crate::testing::world::{Answer, Ask, Event, World};

/// A world, and what a script has said of it so far.
pub struct Stage {
    pub world: World,
    settings: Settings,
    /// Upstream queries are described by how they differ from this.
    last_asked: Ask,
}

impl Stage {
    pub fn new(world: World) -> Self {
        Self { world, settings: Settings::default(), last_asked: ".".parse().unwrap() }
    }

    /// Each step answers for the upstream queries that are sent during it.
    pub async fn play(&mut self, script: &str) -> Result<()> {
        let lines = script.lines().map(|line| clause(line, "#").0.trim());
        for line in lines.filter(|line| !line.is_empty()) {
            self.step(line).await.with_context(|| line.to_owned())?;
        }
        Ok(())
    }

    /// Takes one step that asks nothing, whatever goes upstream during it.
    pub async fn perform(&mut self, step: &str) -> Result<()> {
        self.act(&Vec::from_iter(step.split_whitespace())).await?;
        self.world.settle().await;
        Ok(())
    }

    pub async fn ask(&mut self, query: &str) -> Result<Answer> {
        self.last_asked = query.parse()?;
        Ok(self.world.ask(&self.last_asked).await)
    }

    /// Waits for `time`, then gives [`Self::times_of`].
    pub async fn observe(
        &mut self,
        time: &str,
        pick: impl Fn(&Event) -> bool,
    ) -> Result<Vec<Duration>> {
        self.perform(&format!("wait {time}")).await?;
        Ok(self.times_of(pick))
    }

    pub async fn count(&mut self, time: &str, pick: impl Fn(&Event) -> bool) -> Result<usize> {
        Ok(self.observe(time, pick).await?.len())
    }

    /// When the events that `pick` likes happened, since the last step or the last look.
    pub fn times_of(&self, pick: impl Fn(&Event) -> bool) -> Vec<Duration> {
        let events = self.world.trace.take().into_iter();
        events.filter(|(_, event)| pick(event)).map(|(time, _)| time).collect()
    }

    async fn step(&mut self, line: &str) -> Result<()> {
        let (line, reply) = clause(line, " => ");
        let (line, sends) = clause(line, " via ");
        if !line.starts_with("set ") && !line.starts_with("zone ") && !self.world.is_configured() {
            self.world.configure(self.settings.config()?);
        }
        self.world.trace.take();
        match (line.strip_prefix("ask "), reply) {
            (Some(query), Some(reply)) => self.expect(query, reply).await?,
            (None, None) => self.perform(line).await?,
            _ => bail!("`ask` and `=>` go together"),
        }
        expect::sends(sends, &self.world.trace.take(), &self.last_asked.message)
    }

    /// Asks `QUERY [every GAP for TIME]`, and holds each answer against `reply`.
    async fn expect(&mut self, query: &str, reply: &str) -> Result<()> {
        let (query, repeat) = clause(query, " every ");
        let (gap, rounds) = match repeat.map(|repeat| clause(repeat, " for ")) {
            Some((gap, Some(total))) => {
                (Some(span(gap)?), span(total)?.as_millis().div_ceil(span(gap)?.as_millis()))
            }
            Some((_, None)) => bail!("`every` needs a `for`"),
            None => (None, 1),
        };
        for _ in 0..rounds {
            let asked = self.world.trace.now();
            let answer = self.ask(query).await?;
            expect::answer(reply, &answer).with_context(|| format!("asked at {asked:?}"))?;
            if let Some(gap) = gap {
                self.wait_until(asked + gap).await?;
            }
            self.world.settle().await;
        }
        Ok(())
    }

    pub async fn act(&mut self, words: &[&str]) -> Result<()> {
        let Self { world, settings, .. } = self;
        let (reported, now) = (&world.resolver.vetoes, world.resolver.clock.now());
        match *words {
            ["set", ref keys @ ..] => settings.set(keys)?,
            ["zone", name, ref rest @ ..] => settings.zone(name, rest, &mut world.network),
            ["remove", "zone", name] => settings.remove_zone(name)?,
            ["reload"] => world.configure(settings.config()?),
            ["restart", "after", downtime] => {
                world.restart(Some(settings.config()?), span(downtime)?, Duration::ZERO).await
            }
            ["restart", "after", downtime, "with", "the", "clock", step, "back"] => {
                world.restart(Some(settings.config()?), span(downtime)?, span(step)?).await;
            }
            ["flush", ref what @ ..] => world.flush(selector(what).map_err(anyhow::Error::msg)?),
            ["wait", time] => sleep(span(time)?).await,
            ["at", time] => self.wait_until(span(time)?).await?,
            ["suspend", time] => world.resolver.clock.suspend(span(time)?),
            ["abandon", ref query @ ..] => {
                self.last_asked = query.join(" ").parse()?;
                drop(world.ask(&self.last_asked));
            }
            ["member", member, "is", state] => world.members.set(member.parse()?, state.parse()?),
            ["veto", "clear"] => _ = reported.clear(None, now),
            ["veto", address, "for", time] => {
                reported.add(address.parse()?, now + span(time)?, now);
            }
            [name, ref rest @ ..] => {
                let known = world.network.change(name, |upstream| behaviour::apply(upstream, rest));
                known.context("this is neither a step nor an upstream")??;
            }
            [] => unreachable!("blank lines are skipped"),
        }
        Ok(())
    }

    async fn wait_until(&self, time: Duration) -> Result<()> {
        let now = self.world.trace.now();
        sleep(time.checked_sub(now).with_context(|| format!("it is already {now:?}"))?).await;
        Ok(())
    }
}

fn selector(words: &[&str]) -> Result<Selector, String> {
    Ok(match *words {
        ["stale"] => Selector::Stale,
        ["below", name] => Selector::Below(name.parse()?),
        [name] => Selector::Name(name.parse()?, None),
        [name, qtype] => Selector::Name(name.parse()?, Some(qtype.parse()?)),
        _ => return Err("expected `stale`, `below NAME` or `NAME [TYPE]`".into()),
    })
}
