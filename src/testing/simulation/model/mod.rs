//! The resolver's promises, checked against a history's events. Nothing here calls the resolver.
//!
//! The model does not predict replies, since jitter, races and eviction leave many open. It keeps
//! two bounds instead: what the resolver may hold, which limits what it says, and what it must
//! hold, which limits when it may fail or wait.

mod chain;
mod facts;
mod moment;
mod replies;
mod state;
mod traffic;

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::Result;
use foldhash::HashMap;

use super::history::History;
use super::seen::Seen;
use super::universe::{ZONES, zone_of};
use crate::base::counters::Tally;
use crate::cache::Selector;
use crate::testing::world::Event;
use chain::{Link, Question, Value};
use facts::{Fact, Facts, Standing};
use moment::Moment;
use replies::AUTO_TIMEOUT;
use state::Model;
use traffic::{Refresh, Traffic};

/// Returns the first event that breaks a promise, and how.
pub fn check(history: &History, seen: &Tally<Seen>) -> Result<(), (usize, anyhow::Error)> {
    let events = || history.events.iter().enumerate();
    // A refresh is over when the last of its sends is.
    let last_of_task = HashMap::from_iter(events().filter_map(|(index, (_, event))| match event {
        Event::Sent(send) | Event::Ended(send, _) => Some((send.task, index)),
        _ => None,
    }));
    let timeouts = history.settings.iter().map(|it| it.client_timeout.unwrap_or(AUTO_TIMEOUT[0]));
    let mut model = Model {
        seen,
        now: Moment::default(),
        settings: &history.settings[0],
        later_settings: history.settings.iter(),
        facts: Facts::default(),
        traffic: Traffic::default(),
        clients: BTreeMap::new(),
        flushes: Vec::new(),
        least_timeout: timeouts.filter(|timeout| !timeout.is_zero()).min().unwrap_or(Duration::MAX),
    };
    for (index, (time, event)) in events() {
        model.now = Moment { index, time: *time };
        model.apply(event).map_err(|breach| (index, breach))?;
        if let Event::Ended(send, _) = event
            && last_of_task[&send.task] == index
            && let Some(refresh) = model.traffic.conclude(send.task, model.now)
        {
            model.learn(refresh);
        }
    }
    Ok(())
}

impl<'a> Model<'a> {
    fn apply(&mut self, event: &'a Event) -> Result<()> {
        let now = self.now;
        match event {
            Event::Asked(query) => {
                _ = self.clients.insert(query.metadata.id, self.admit(Question::of(query)))
            }
            Event::Replied(reply) => {
                let client = self.clients.remove(&reply.metadata.id).expect("it was asked");
                self.judge(&client, reply)?;
            }
            Event::Sent(send) => self.traffic.sent(send, &self.settings.ports, now, self.seen)?,
            Event::Ended(send, ending) => self.traffic.ended(send, ending, now.time),
            Event::Reported(service, addresses) => {
                self.traffic.unproven.remove(service);
                if addresses.is_none() {
                    self.traffic.unproven.insert(service.clone());
                    self.seen.count(Seen::WatchBreak);
                }
                self.facts.hear_watch(service, addresses.as_deref(), now.time);
            }
            Event::Flushed(selector) => self.flush(selector),
            Event::Configured => self.configure(),
            Event::Stopped => {
                self.traffic = Traffic::default();
                self.facts.end_watches();
            }
            Event::Read(..) | Event::Probed(_) => {}
        }
        Ok(())
    }

    fn learn(&mut self, refresh: Refresh) {
        let Refresh {
            question,
            started,
            port,
            first_reply,
            mut answers,
            mut stale_answers,
            distrusted,
            ..
        } = refresh;

        // Replicas that agree may give different TTLs, and either one can be taken.
        answers.dedup();
        let sure = answers.len() == 1 && !distrusted;
        let abandoned = port != self.settings.ports[zone_of(question.name)];
        if distrusted {
            stale_answers.extend(answers.iter().cloned());
        }
        if answers.is_empty() || distrusted {
            for link in stale_answers.into_iter().flatten() {
                self.facts.relay(link, started.time, self.now);
            }
        }
        for link in answers.into_iter().flatten() {
            let flushes = || self.flushes.iter().filter(|(flushed, _)| *flushed > started);
            let flushed = flushes().any(|(_, selector)| covers_link(selector, &link));
            let swept = flushes().any(|(_, selector)| matches!(selector, Selector::Stale));
            let mut fact = Fact::new(link, started.time, self.now);
            fact.learned.time = first_reply.unwrap_or(self.now.time);
            let overtaken = self.facts.overtakes(&fact, self.now.time);
            if overtaken {
                self.seen.count(Seen::CrossedReplies);
            }
            if abandoned || flushed || overtaken {
                fact.standing = Standing::Gone(self.now);
            } else if !sure || swept {
                fact.standing = Standing::Unsure;
            }

            if self.facts.learn(fact, self.now) {
                self.seen.count(Seen::Replacement);
            }
        }
        self.review_fallbacks();
    }

    fn flush(&mut self, selector: &'a Selector) {
        let now = self.now;
        self.facts.revise(|facts, fact| match selector {
            Selector::Stale if !facts.may_be_fresh(fact, now.time) => Some(Standing::Gone(now)),
            Selector::Stale => (now.time >= fact.first_expiry()).then_some(Standing::Unsure),
            _ => covers_link(selector, &fact.link).then_some(Standing::Gone(now)),
        });
        self.traffic.forget(|question| covers(selector, question));
        self.flushes.push((now, selector));
        self.review_fallbacks();
    }

    fn configure(&mut self) {
        self.traffic.reloaded = self.now.time;
        let (old, now) = (self.settings, self.now);
        let new = self.later_settings.next().expect("each configuration is recorded");
        let moved = |question: Question| {
            let zone = zone_of(question.name);
            old.ports[zone] != new.ports[zone]
        };
        // What had left its window may have been dropped, so a longer one need not bring it back.
        self.facts
            .revise(|facts, fact| (!facts.is_held(fact, now.time)).then_some(Standing::Unsure));
        self.facts.make_fallbacks(moved, now.time);
        self.facts.end_watches();
        self.traffic.forget(moved);
        self.release_clients();
        (self.settings, self.facts.window, self.facts.evictable) = (new, new.window, new.cramped);
    }
}

fn covers(selector: &Selector, question: Question) -> bool {
    match selector {
        Selector::Name(name, only) => {
            name.to_string().strip_suffix('.') == Some(question.name)
                && only.is_none_or(|only| only.0 == u16::from(question.qtype))
        }
        Selector::Below(top) => {
            let zone = ZONES[zone_of(question.name)].name;
            top.to_string().trim_end_matches('.') == zone.trim_end_matches('.')
        }
        Selector::All => true,
        Selector::Stale => false,
    }
}

/// An alias or NXDOMAIN answers for every type, and goes with any.
fn covers_link(selector: &Selector, link: &Link) -> bool {
    match (selector, &link.value) {
        (Selector::Name(name, _), Value::Alias(_) | Value::NoName) => {
            covers(&Selector::Name(name.clone(), None), link.question)
        }
        _ => covers(selector, link.question),
    }
}
