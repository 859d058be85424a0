//! The bounds on what goes upstream, and the troubles there that excuse a stale answer.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};
use foldhash::HashMap;
use tokio::task::Id;

use super::chain::{self, Link, Question};
use super::moment::Moment;
use crate::base::counters::Tally;
use crate::testing::simulation::seen::Seen;
use crate::testing::simulation::universe::{
    DISCOVERY_NEGATIVE_TTL, RETRY_INTERVAL, ZONES, service_of, zone_of,
};
use crate::testing::world::{Ending, Send, text};

const MAX_SENDS: usize = 3;
const SEND_GAP: Duration = Duration::from_millis(300);
const FIRST_HOLD: Duration = Duration::from_secs(1);
/// A retry within this time of a hold's end is surely part of the same run of failures.
const RUN_GAP: Duration = Duration::from_secs(30);
const DOWN_AFTER: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct Traffic {
    pub reloaded: Duration,
    running: HashMap<Id, Refresh>,
    /// For each question, the end and the length of the hold that it is surely under.
    holds: BTreeMap<Question, (Duration, Duration)>,
    /// For each question, when a refresh last failed, and whether none has succeeded since.
    failures: BTreeMap<Question, (Moment, bool)>,
    /// Since when each upstream and port has owed a reply and sent none.
    silent_since: BTreeMap<(Arc<str>, u16), Duration>,
    /// The questions that replicas have answered differently.
    disputed: BTreeSet<Question>,
    /// The services whose watch last heard something that proves nothing, such as no leader.
    pub unproven: BTreeSet<String>,
    /// The zone, start and end of each refresh that has ended.
    ended: Vec<(usize, Duration, Duration)>,
}

pub struct Refresh {
    pub question: Question,
    pub started: Moment,
    pub port: u16,
    pub answers: Vec<Vec<Link>>,
    /// When the first reply came. Its TTL runs from then, even while it waits out the grace.
    pub first_reply: Option<Duration>,
    pub stale_answers: Vec<Vec<Link>>,
    /// The resolver may have had a reason not to take its answers as new data.
    pub distrusted: bool,
    sends: Vec<(Arc<str>, Duration)>,
    /// To whom each send that has ended went, and when it ended.
    finished: Vec<(Arc<str>, Duration)>,
    /// A flush or a reload has cut it loose: another may run beside it.
    detached: bool,
    /// Its failure need not lead to a hold.
    excused: bool,
}

impl Traffic {
    pub fn sent(
        &mut self,
        send: &Send,
        ports: &[u16],
        now: Moment,
        seen: &Tally<Seen>,
    ) -> Result<()> {
        self.silent_since.entry((send.upstream.clone(), send.port)).or_insert(now.time);
        if send.is_health_check() {
            return Ok(());
        }
        if !self.running.contains_key(&send.task) {
            self.start(send, ports, now, seen)?;
        }
        let Refresh { question, sends, finished, .. } = self.running.get_mut(&send.task).unwrap();
        let upstreams = ZONES[zone_of(question.name)].upstreams;
        ensure!(upstreams.contains(&&*send.upstream), "a name went to another zone's upstream");
        let replied = finished.iter().any(|(to, time)| *to == send.upstream && *time < now.time);
        ensure!(!replied, "an upstream that had replied was asked again");
        let earlier = Vec::from_iter(sends.iter().filter(|(to, _)| *to == send.upstream));
        ensure!(earlier.len() < MAX_SENDS, "too many sends");
        if let Some((_, last)) = earlier.last() {
            seen.count(Seen::Resend);
            ensure!(now.time >= *last + SEND_GAP, "a resend came too soon");
        }
        sends.push((send.upstream.clone(), now.time));
        Ok(())
    }

    pub fn ended(&mut self, send: &Send, ending: &Ending, now: Duration) {
        let upstream = (send.upstream.clone(), send.port);
        if matches!(ending, Ending::Reply(_) | Ending::Garbage) {
            if self.is_down(&upstream, now) {
                self.end_holds(|question| {
                    ZONES[zone_of(question.name)].upstreams.contains(&&*send.upstream)
                });
            }
            self.silent_since.remove(&upstream);
        }
        let Some(refresh) = self.running.get_mut(&send.task) else { return };
        refresh.finished.push((send.upstream.clone(), now));
        if let Ending::Reply(reply) = ending
            && let Some(links) =
                chain::read_upstream(refresh.question, reply).filter(|links| !links.is_empty())
        {
            let links = believable(links);
            refresh.first_reply.get_or_insert(now);
            match text::is_stale(reply) {
                true => refresh.stale_answers.push(links),
                false => refresh.answers.push(links),
            }
        }
    }

    /// Ends the refresh of `task`, unless the history ended with some of its sends still out.
    pub fn conclude(&mut self, task: Id, now: Moment) -> Option<Refresh> {
        self.running.get(&task).filter(|refresh| refresh.finished.len() == refresh.sends.len())?;
        let mut refresh = self.running.remove(&task)?;
        let question = refresh.question;
        self.ended.push((zone_of(question.name), refresh.started.time, now.time));
        let firsts = Vec::from_iter(refresh.answers.iter().map(|links| &links[0].value));
        match firsts[..] {
            [a, b, ..] if a != b => _ = self.disputed.insert(question),
            [_, _, _, ..] => _ = self.disputed.insert(question),
            _ => {}
        }
        refresh.distrusted = self.disputed.contains(&question)
            || service_of(question.name).is_some_and(|service| self.unproven.contains(service));
        if refresh.answers.is_empty() || refresh.distrusted {
            self.failures.insert(question, (now, true));
        } else if let Some((_, latest)) = self.failures.get_mut(&question) {
            *latest &= refresh.detached;
        }
        if refresh.detached {
            return Some(refresh);
        }
        let previous = self.holds.remove(&question);
        if refresh.answers.is_empty() && refresh.stale_answers.is_empty() && !refresh.excused {
            let previous = previous.filter(|(end, _)| refresh.started.time < *end + RUN_GAP);
            let length = previous.map_or(FIRST_HOLD, |(_, length)| RETRY_INTERVAL.min(length * 2));
            self.holds.insert(question, (now.time + length, length));
        }
        Some(refresh)
    }

    /// Frees the questions that `pick` likes to be asked afresh.
    pub fn forget(&mut self, pick: impl Fn(Question) -> bool) {
        self.end_holds(&pick);
        self.running.values_mut().for_each(|refresh| refresh.detached |= pick(refresh.question));
    }

    /// When the oldest refresh of `question` that is under way began.
    pub fn running_since(&self, question: Question) -> Option<Duration> {
        let running = self.running.values().filter(|refresh| refresh.question == question);
        running.map(|refresh| refresh.started.time).min()
    }

    /// Whether `question` has failed since a client `arrived`, or may have been held since.
    pub fn has_failed(&self, question: Question, arrived: Moment) -> bool {
        self.failures.get(&question).is_some_and(|&(failed, latest)| {
            failed > arrived || latest && arrived.time < failed.time + RETRY_INTERVAL
        })
    }

    /// Whether two refreshes of `zone` have taken `timeout` or more since the last that took less.
    pub fn is_slow(&self, zone: usize, timeout: Duration, now: Duration) -> bool {
        let ended =
            || self.ended.iter().filter(|ended| ended.0 == zone).map(|ended| (ended.1, ended.2));
        let in_time =
            ended().filter(|(start, end)| *end - *start < timeout).map(|(start, _)| start).max();
        let running = self.running.values().filter(|it| zone_of(it.question.name) == zone);
        let all = ended().chain(running.map(|refresh| (refresh.started.time, now)));
        all.filter(|(start, end)| Some(*start) >= in_time && *end - *start >= timeout).count() >= 2
    }

    pub fn all_down(&self, zone: usize, port: u16, now: Duration) -> bool {
        ZONES[zone].upstreams.iter().all(|&upstream| self.is_down(&(upstream.into(), port), now))
    }

    fn is_down(&self, upstream: &(Arc<str>, u16), now: Duration) -> bool {
        self.silent_since.get(upstream).is_some_and(|since| now >= *since + DOWN_AFTER)
    }

    fn start(&mut self, send: &Send, ports: &[u16], now: Moment, seen: &Tally<Seen>) -> Result<()> {
        let question = Question::of(&send.message);
        // A watch may take one last step after the reload that replaced its zone.
        let detached = send.port != ports[zone_of(question.name)];
        ensure!(!detached || now.time == self.reloaded, "a zone that is gone began a refresh");
        let twin = self.running.values().any(|other| other.question == question && !other.detached);
        ensure!(detached || !twin, "two refreshes of one question run at once");
        if let Some((end, _)) = self.holds.get(&question).filter(|_| !detached) {
            seen.count(Seen::RetryAfterHold);
            ensure!(now.time >= *end, "the question is held until {end:?}");
        }
        let refresh = Refresh {
            question,
            started: now,
            port: send.port,
            answers: Vec::new(),
            first_reply: None,
            stale_answers: Vec::new(),
            sends: Vec::new(),
            finished: Vec::new(),
            detached,
            distrusted: false,
            excused: false,
        };
        self.running.insert(send.task, refresh);
        Ok(())
    }

    fn end_holds(&mut self, pick: impl Fn(Question) -> bool) {
        self.holds.retain(|question, _| !pick(*question));
        self.running.values_mut().for_each(|refresh| refresh.excused |= pick(refresh.question));
    }
}

/// The links up to the first that leaves the zone, with the zone's limit on their TTLs.
fn believable(mut links: Vec<Link>) -> Vec<Link> {
    let zone = zone_of(links[0].question.name);
    links.truncate(links.iter().take_while(|link| zone_of(link.question.name) == zone).count());
    for link in links.iter_mut().filter(|link| ZONES[zone].discovery && link.value.is_negative()) {
        link.ttl = link.ttl.min(DISCOVERY_NEGATIVE_TTL);
    }
    links
}
