//! One refresh's sends to a zone's servers, from the first until an answer is taken or none can come.
//!
//! The best server is asked first. The next is asked as well when that one fails or is late, or
//! when its answer is not good enough to end the race. Nothing here does I/O.

use std::sync::Arc;
use std::time::Duration;

use smallvec::SmallVec;

use super::attempt::{Attempt, Send};
use super::failure::Failure;
use super::server::Server;
use crate::base::clock::Time;
use crate::config::UpstreamOrder;

/// How often a late send looks for news of its server.
const RECHECK: Duration = Duration::from_millis(200);
/// In listed order, how long a later server's data waits for an earlier server that is silent even
/// to its health check, and for one that is merely slow with this question.
const WAIT_FOR_SILENT: Duration = Duration::from_millis(500);
const WAIT_FOR_SLOW: Duration = Duration::from_secs(2);

/// How a refresh is to be carried out.
pub struct RaceOptions {
    pub timeout: Duration,
    pub order: UpstreamOrder,
    /// The index of the one server to ask, or `None` for any.
    pub only: Option<usize>,
    pub edns: bool,
    /// How long an answer that is not [`Grade::Good`] waits for the other servers.
    pub grace: Duration,
    /// Upstream may cut a datagram short without saying so.
    pub truncates_without_tc: bool,
    /// The wire size of the last answer to the question if that matters, or zero.
    pub expected_len: usize,
}

/// What an answer means for the race, worst first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Grade {
    /// Upstream marked it as stale, so any fresh answer is better.
    Stale,
    /// Records may be missing from it, so any whole answer is better.
    Truncated,
    /// It is to be compared with the answers of all the other servers.
    Contested,
    /// It ends the race, unless an earlier answer is contested.
    Good,
}

/// One server's answer.
pub struct Answer<T> {
    pub value: T,
    pub grade: Grade,
    /// NXDOMAIN or an empty answer.
    pub negative: bool,
}

pub struct Race<'a, T> {
    options: &'a RaceOptions,
    /// One for each server, best first. Those before `asked` have been sent to.
    pub attempts: SmallVec<[Attempt<'a>; 1]>,
    asked: usize,
    /// In order of arrival, each with the index of its attempt.
    answers: SmallVec<[(usize, Answer<T>); 1]>,
    deadline: Time,
    failure: Failure,
}

impl<'a, T> Race<'a, T> {
    pub fn new(servers: &'a [Arc<Server>], options: &'a RaceOptions, now: Time) -> Self {
        let RaceOptions { truncates_without_tc, expected_len, only, edns, .. } = *options;
        let servers = servers.iter().enumerate();
        let servers = servers.filter(|(index, _)| only.is_none_or(|only| only == *index));
        let mut attempts: SmallVec<_> = servers
            .map(|(index, server)| {
                Attempt::new(server, index, edns, truncates_without_tc, expected_len, now)
            })
            .collect();
        match options.order {
            UpstreamOrder::Quickest => {
                attempts.sort_by_cached_key(|it: &Attempt<'_>| it.server.health.rank(now))
            }
            UpstreamOrder::Listed => {
                attempts.sort_by_cached_key(|it| it.server.health.is_down(now))
            }
        }
        let (deadline, failure) = (now + options.timeout, Failure::Timeout);
        Self { options, attempts, asked: 0, answers: SmallVec::new(), deadline, failure }
    }

    /// Makes the sends that are due. Returns when to call again, or `None` if the race is over.
    pub fn advance(&mut self, now: Time, mut send: impl FnMut(Send<'a>)) -> Option<Time> {
        let mut wake = self.deadline.min(self.listed_decision(now));
        if now >= wake {
            return None;
        }
        for index in 0..self.attempts.len() {
            if index == self.asked {
                let hedge = self.next_hedge(now);
                if now < hedge {
                    wake = wake.min(hedge);
                    break;
                }
                self.asked += 1;
            }
            let attempt = &mut self.attempts[index];
            if attempt.over {
                continue;
            }
            let late = attempt.sent + attempt.server.health.resend_delay();
            let mut next = late;
            if !attempt.send_now && now >= late {
                attempt.report_overdue(now);
                if attempt.server.is_looping(now) {
                    self.fail(index, Failure::Loop, now);
                    continue;
                }
                next = now + RECHECK;
            }
            if attempt.send_now || now >= late && attempt.may_resend() {
                send(attempt.send(index, now));
                next = now + attempt.server.health.resend_delay();
            }
            wake = wake.min(next).min(attempt.tcp_deadline());
        }
        // Once one server has had its say, those that are down are not worth waiting for.
        let any_over = self.attempts.iter().any(|attempt| attempt.over);
        let hopeless = |attempt: &Attempt<'_>| attempt.over || attempt.server.health.is_down(now);
        (!(any_over && self.attempts.iter().all(hopeless))).then_some(wake)
    }

    pub fn answered(&mut self, attempt: usize, answer: Answer<T>, now: Time) {
        self.attempts[attempt].over = true;
        if answer.grade == Grade::Stale {
            self.attempts[attempt].server.health.demote(now);
        }
        if self.options.order == UpstreamOrder::Quickest {
            let contested = self.answers.iter().any(|(_, it)| it.grade == Grade::Contested);
            let ends_race = answer.grade == Grade::Good && !contested;
            self.deadline =
                self.deadline.min(if ends_race { now } else { now + self.options.grace });
        }
        // A resend can be answered as well as its original, and a server has one vote: its best.
        match self.answers.iter_mut().find(|(earlier, _)| *earlier == attempt) {
            Some((_, earlier)) if earlier.grade < answer.grade.min(Grade::Contested) => {
                *earlier = answer
            }
            Some(_) => {}
            None => self.answers.push((attempt, answer)),
        }
    }

    pub fn fail(&mut self, attempt: usize, failure: Failure, now: Time) {
        self.attempts[attempt].over = true;
        match (&failure, self.options.order) {
            // Our own lack of sockets says nothing about the server. So it keeps its rank, and in
            // listed order no later server may decide for it.
            (Failure::Overloaded, UpstreamOrder::Quickest) => {}
            (Failure::Overloaded, UpstreamOrder::Listed) => {
                self.answers.retain(|(later, _)| *later < attempt);
                self.deadline = now;
            }
            _ => self.attempts[attempt].server.health.demote(now),
        }
        self.failure = failure;
    }

    /// The one answer that won, or all the whole and fresh ones if they are to be compared. Each
    /// comes with the time at which its query was last sent.
    pub fn finish(mut self) -> Result<SmallVec<[(T, Time); 1]>, Failure> {
        let best = self.answers.iter().map(|(_, answer)| answer.grade).max().ok_or(self.failure)?;
        if self.options.order == UpstreamOrder::Listed {
            self.answers.sort_by_key(|(attempt, _)| *attempt);
            self.answers.truncate(1);
        } else {
            self.answers.retain(|(_, answer)| answer.grade >= best.min(Grade::Contested));
            self.answers.truncate(if best < Grade::Contested { 1 } else { usize::MAX });
        }
        let answers = self.answers.into_iter();
        Ok(answers.map(|(attempt, answer)| (answer.value, self.attempts[attempt].sent)).collect())
    }

    /// When to ask one more server: once the last one asked has failed or is late.
    fn next_hedge(&mut self, now: Time) -> Time {
        match (self.attempts[..self.asked].last_mut(), self.answers.is_empty(), self.options.order)
        {
            (_, false, UpstreamOrder::Listed) => Time::NEVER,
            (Some(last), true, _) if !last.over && !last.server.health.is_down(now) => {
                let late = last.sent + last.server.health.hedge_delay();
                if now >= late || last.sends > 1 {
                    last.report_overdue(now);
                    return now;
                }
                late
            }
            _ => now,
        }
    }

    /// In listed order, when the first answer in that order no longer has to wait for the servers
    /// before it. They may know names that it does not, so a negative answer waits until they have
    /// failed or are down.
    fn listed_decision(&self, now: Time) -> Time {
        let first = self.answers.iter().min_by_key(|(attempt, _)| *attempt);
        let Some((attempt, answer)) = first.filter(|_| self.options.order == UpstreamOrder::Listed)
        else {
            return Time::NEVER;
        };
        let gives_way = |earlier: &Attempt<'_>| {
            let health = &earlier.server.health;
            let usual = health.latency().unwrap_or_default() * 2;
            match answer.negative {
                _ if earlier.over || health.is_down(now) => now,
                true => Time::NEVER,
                false if health.is_silent() => {
                    earlier.first_sent + WAIT_FOR_SILENT.max(usual).min(WAIT_FOR_SLOW)
                }
                false => earlier.first_sent + WAIT_FOR_SLOW,
            }
        };
        self.attempts[..*attempt].iter().map(gives_way).max().unwrap_or(now)
    }
}
