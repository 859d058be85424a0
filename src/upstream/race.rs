//! One refresh's sends, from the first until an answer is taken or none can come.

use std::sync::Arc;
use std::time::Duration;

use smallvec::SmallVec;

use super::channel::Transport;
use super::failure::Failure;
use super::server::Server;
use crate::base::clock::Time;
use crate::wire::{ADVERTISED_SIZE, Question, Rcode, Request, Response};

/// For each server and transport (RFC 9520 3.1).
const MAX_SENDS: u8 = 3;
/// How often a late send looks for news of its server.
const RECHECK: Duration = Duration::from_millis(200);

/// How a refresh is to be carried out.
pub struct RaceOptions {
    pub timeout: Duration,
    /// How long a doubtful answer waits for a better one.
    pub grace: Duration,
    /// Upstream may cut a datagram short without saying so.
    pub truncates_without_tc: bool,
    /// The wire size of the last answer to the question, or zero.
    pub expected_len: usize,
}

/// How far an answer is trusted to be the freshest there is, worst first.
#[derive(Debug, Clone, Copy, PartialEq, PartialOrd)]
pub enum Grade {
    Stale,
    Doubtful,
    Good,
}

/// Decides what to send and when. It does no I/O.
pub struct Race<'a> {
    options: &'a RaceOptions,
    /// One for each server, best first. Those before `asked` have been sent to.
    pub attempts: SmallVec<[Attempt<'a>; 2]>,
    asked: usize,
    deadline: Time,
    /// An answer is waiting out the grace, so every server is asked at once.
    in_doubt: bool,
    pub failure: Failure,
}

pub struct Attempt<'a> {
    server: &'a Arc<Server>,
    /// Of the server, in the zone's configuration.
    pub index: usize,
    transport: Transport,
    edns: bool,
    /// Over the present transport.
    sends: u8,
    first_sent: Time,
    sent: Time,
    /// The latest send has been reported as overdue.
    overdue: bool,
    /// The request has changed, so it goes out without the usual delay.
    send_now: bool,
    over: bool,
}

pub struct Send<'a> {
    server: &'a Arc<Server>,
    pub attempt: usize,
    transport: Transport,
    edns: bool,
    unanswered: Duration,
}

impl Send<'_> {
    pub async fn run(self, question: &Question) -> (Self, Result<Response, Failure>) {
        let request = Request { question: question.clone(), edns: self.edns };
        let result = self.server.exchange(request, self.transport, self.unanswered).await;
        (self, result)
    }
}

impl<'a> Race<'a> {
    pub fn new(servers: &'a [Arc<Server>], options: &'a RaceOptions, now: Time) -> Self {
        let large =
            options.truncates_without_tc && nearly_fills(options.expected_len, 0, ADVERTISED_SIZE);
        let attempts = servers.iter().enumerate().map(|(index, server)| Attempt {
            server,
            index,
            transport: if large { Transport::Stream } else { server.first_transport() },
            edns: true,
            sends: 0,
            first_sent: Time::LONG_AGO,
            sent: Time::LONG_AGO,
            overdue: false,
            send_now: true,
            over: false,
        });
        let mut attempts: SmallVec<_> = attempts.collect();
        attempts.sort_by_cached_key(|attempt: &Attempt<'_>| attempt.server.health.rank(now));
        Self {
            options,
            attempts,
            asked: 0,
            deadline: now + options.timeout,
            in_doubt: false,
            failure: Failure::Timeout,
        }
    }

    /// Makes the sends that are due. Returns when to call again, or `None` if the race is over.
    pub fn advance(&mut self, now: Time, mut send: impl FnMut(Send<'a>)) -> Option<Time> {
        if now >= self.deadline {
            return None;
        }
        let mut wake = self.deadline;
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
            if !attempt.send_now {
                let late = attempt.sent + attempt.server.health.resend_delay();
                if now < late {
                    wake = wake.min(late);
                    continue;
                }
                attempt.report_overdue(now);
                if attempt.server.is_looping(now) {
                    self.fail(index, Failure::Loop, now);
                    continue;
                }
                if !attempt.may_resend() {
                    wake = wake.min(now + RECHECK);
                    continue;
                }
            }
            send(attempt.send(index, now));
            wake = wake.min(now + attempt.server.health.resend_delay());
        }
        // Once one server has had its say, those that are down are not worth waiting for.
        let settled = self.attempts.iter().any(|attempt| attempt.over);
        let hopeless = |attempt: &Attempt<'_>| attempt.over || attempt.server.health.is_down(now);
        (!(settled && self.attempts.iter().all(hopeless))).then_some(wake)
    }

    /// When to ask one more server: once the last one asked has failed or is late.
    fn next_hedge(&mut self, now: Time) -> Time {
        match self.attempts[..self.asked].last_mut() {
            Some(last) if !last.over && !self.in_doubt && !last.server.health.is_down(now) => {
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

    /// The response, if it is a whole answer and not a reason to ask again or give up.
    pub fn receive(
        &mut self,
        send: &Send<'_>,
        result: Result<Response, Failure>,
        now: Time,
    ) -> Option<Response> {
        let attempt = &mut self.attempts[send.attempt];
        let failure = match result {
            Ok(response) if response.rcode == Rcode::FORMERR && send.edns => {
                attempt.send_now |= std::mem::take(&mut attempt.edns);
                return None;
            }
            Ok(response) if !matches!(response.rcode, Rcode::NOERROR | Rcode::NXDOMAIN) => {
                Failure::Rcode(response.rcode)
            }
            Ok(response) if send.transport == Transport::Datagram => {
                let room = if send.edns { ADVERTISED_SIZE } else { 512 };
                let full = nearly_fills(response.len, response.answer.len(), room);
                if !(response.truncated || self.options.truncates_without_tc && full) {
                    return Some(response);
                }
                if attempt.transport == Transport::Datagram {
                    (attempt.transport, attempt.sends) = (Transport::Stream, 0);
                    attempt.send_now = true;
                }
                return None;
            }
            Ok(response) if response.truncated => Failure::Garbage,
            Ok(response) => return Some(response),
            // A resend that found no socket leaves the earlier send its chance.
            Err(Failure::Overloaded) if attempt.sends > 1 => return None,
            Err(failure) => failure,
        };
        self.fail(send.attempt, failure, now);
        None
    }

    pub fn answered(&mut self, send: &Send<'_>, grade: Grade, now: Time) {
        self.attempts[send.attempt].over = true;
        let grace = if grade == Grade::Good { Duration::ZERO } else { self.options.grace };
        if grade == Grade::Stale {
            send.server.health.demote(now);
        }
        self.deadline = self.deadline.min(now + grace);
        self.in_doubt = true;
    }

    pub fn fail(&mut self, attempt: usize, failure: Failure, now: Time) {
        let attempt = &mut self.attempts[attempt];
        attempt.over = true;
        attempt.server.health.demote(now);
        self.failure = failure;
    }
}

impl<'a> Attempt<'a> {
    /// The last send is kept until the server shows a sign of life, so that a refresh that began
    /// in an outage can still use the recovery.
    fn may_resend(&self) -> bool {
        match MAX_SENDS.saturating_sub(self.sends) {
            0 => false,
            1 => self.server.health.heard_since(self.sent),
            _ => true,
        }
    }

    fn report_overdue(&mut self, now: Time) {
        if !std::mem::replace(&mut self.overdue, true) {
            self.server.overdue(self.sent, now);
        }
    }

    fn send(&mut self, attempt: usize, now: Time) -> Send<'a> {
        if self.send_now {
            self.first_sent = now;
        }
        self.sends += 1;
        (self.sent, self.overdue, self.send_now) = (now, false, false);
        let Self { server, transport, edns, first_sent, .. } = *self;
        Send { server, attempt, transport, edns, unanswered: now.since(first_sent) }
    }
}

/// Whether a reply of `len` bytes leaves so little of `room` that a member may have been left out.
/// A member can be much larger than the average, as when Consul adds a node's metadata.
fn nearly_fills(len: usize, members: usize, room: u16) -> bool {
    let room = usize::from(room);
    let member = len.checked_div(members).unwrap_or(0);
    len + (room / 3).max(2 * member) > room
}
