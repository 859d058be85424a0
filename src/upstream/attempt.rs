//! One server's part in a refresh: its sends, their transport, and what to make of its replies.

use std::sync::Arc;
use std::time::Duration;

use super::channel::Transport;
use super::failure::Failure;
use super::server::Server;
use crate::base::clock::Time;
use crate::wire::{ADVERTISED_SIZE, Question, Rcode, Request, Response};

/// For each server and transport (RFC 9520 3.1).
const MAX_SENDS: u8 = 3;
/// How long TCP gets before a UDP reply is used instead. A client with no fallback waits longer.
const TCP_TIMEOUT: Duration = Duration::from_secs(2);

pub struct Attempt<'a> {
    pub server: &'a Arc<Server>,
    /// Of the server, in the zone's configuration.
    pub index: usize,
    /// When the latest send went out.
    pub sent: Time,
    /// How many went out over the present transport.
    pub sends: u8,
    /// The server has answered or failed, and is sent nothing more.
    pub over: bool,
    /// The request has changed, so it goes out without the usual delay.
    pub send_now: bool,
    pub first_sent: Time,
    transport: Transport,
    edns: bool,
    /// The latest send has been reported as overdue.
    overdue: bool,
    tcp: Tcp,
    /// The server may leave records out of a datagram without setting TC, as Consul does.
    truncates_without_tc: bool,
}

/// How far a server that is normally asked over UDP has been tried over TCP.
enum Tcp {
    Untried,
    /// Until this time. If a datagram came first, it is the answer should TCP fail.
    Trying(Time, Option<Box<Response>>),
    Failed(Failure),
}

/// What a server's part has come to.
pub enum Progress {
    Pending,
    /// If `truncated` is set in it, records may be missing.
    Answered(Response),
    Failed(Failure),
}

/// One query to a server, ready to go out.
pub struct Send<'a> {
    server: &'a Arc<Server>,
    /// The index of its attempt in the race.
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

impl<'a> Attempt<'a> {
    /// `expected_len` is the size of the last answer. If that may not fit a datagram, TCP goes first.
    pub fn new(
        server: &'a Arc<Server>,
        index: usize,
        edns: bool,
        truncates_without_tc: bool,
        expected_len: usize,
        now: Time,
    ) -> Self {
        let mut attempt = Self {
            server,
            index,
            sent: Time::LONG_AGO,
            sends: 0,
            over: false,
            send_now: true,
            first_sent: Time::LONG_AGO,
            transport: server.first_transport(),
            edns,
            overdue: false,
            tcp: Tcp::Untried,
            truncates_without_tc,
        };
        if attempt.transport == Transport::Datagram
            && nearly_fills(expected_len, 0, ADVERTISED_SIZE)
            && !server.has_tcp_failed(now)
        {
            attempt.try_tcp(None, now);
        }
        attempt
    }

    pub fn send(&mut self, attempt: usize, now: Time) -> Send<'a> {
        if self.send_now {
            self.first_sent = now;
        }
        self.sends += 1;
        (self.sent, self.overdue, self.send_now) = (now, false, false);
        let Self { server, transport, edns, first_sent, .. } = *self;
        Send { server, attempt, transport, edns, unanswered: now.since(first_sent) }
    }

    /// The last send is kept until the server shows a sign of life, so that a refresh that began
    /// in an outage can still use the recovery.
    pub fn may_resend(&self) -> bool {
        match MAX_SENDS.saturating_sub(self.sends) {
            0 => false,
            1 => self.server.health.heard_since(self.sent),
            _ => true,
        }
    }

    pub fn report_overdue(&mut self, now: Time) {
        if !std::mem::replace(&mut self.overdue, true) {
            self.server.overdue(self.sent, now);
        }
    }

    /// When to call [`Self::give_up_tcp`].
    pub fn tcp_deadline(&self) -> Time {
        match self.tcp {
            Tcp::Trying(deadline, _) if !self.over && self.sends > 0 => deadline,
            _ => Time::NEVER,
        }
    }

    pub fn receive(
        &mut self,
        send: &Send<'_>,
        result: Result<Response, Failure>,
        now: Time,
    ) -> Progress {
        let result = match result {
            Ok(response) if response.rcode == Rcode::FORMERR && send.edns => {
                self.send_now |= std::mem::take(&mut self.edns);
                return Progress::Pending;
            }
            Ok(response) if !matches!(response.rcode, Rcode::NOERROR | Rcode::NXDOMAIN) => {
                Err(Failure::Rcode(response.rcode))
            }
            // A resend that found no socket leaves the earlier send its chance.
            Err(Failure::Overloaded) if self.sends > 1 => return Progress::Pending,
            result => result,
        };
        match (send.transport, result, &self.tcp) {
            (Transport::Datagram, Ok(response), _) => {
                self.receive_datagram(response, send.edns, now)
            }
            (Transport::Stream, Ok(response), _) if response.truncated => {
                self.server.warn_of_truncated_stream();
                what_arrived(response, Failure::Garbage)
            }
            (Transport::Stream, Ok(response), _) => Progress::Answered(response),
            (_, Err(Failure::Overloaded), _) => Progress::Failed(Failure::Overloaded),
            (Transport::Stream, Err(failure), Tcp::Trying(_, Some(_)))
            | (Transport::Stream, Err(failure @ Failure::Unreachable(_)), Tcp::Trying(..)) => {
                self.give_up_tcp(failure, now)
            }
            (Transport::Stream, Err(_), Tcp::Failed(_)) => Progress::Pending,
            (_, Err(failure), _) => Progress::Failed(failure),
        }
    }

    /// Makes do with UDP: with the datagram that has come, or else by asking for one.
    pub fn give_up_tcp(&mut self, failure: Failure, now: Time) -> Progress {
        match std::mem::replace(&mut self.tcp, Tcp::Failed(failure.clone())) {
            Tcp::Trying(_, Some(datagram)) => {
                self.server.tcp_failed(&failure, now);
                what_arrived(*datagram, failure)
            }
            _ => {
                (self.transport, self.sends, self.send_now) = (Transport::Datagram, 0, true);
                Progress::Pending
            }
        }
    }

    fn receive_datagram(&mut self, response: Response, edns: bool, now: Time) -> Progress {
        let room = if edns { ADVERTISED_SIZE } else { 512 };
        let full = nearly_fills(response.len, response.answer.len(), room);
        if !(response.truncated || self.truncates_without_tc && full) {
            return Progress::Answered(response);
        }
        match &self.tcp {
            Tcp::Untried => self.try_tcp(Some(Box::new(response)), now),
            Tcp::Trying(..) => {}
            Tcp::Failed(failure) => {
                self.server.tcp_failed(failure, now);
                return what_arrived(response, failure.clone());
            }
        }
        Progress::Pending
    }

    fn try_tcp(&mut self, datagram: Option<Box<Response>>, now: Time) {
        let health = &self.server.health;
        let timeout = match self.server.has_tcp_failed(now) {
            // A firewall that drops TCP must not delay every answer by the whole timeout.
            true => health.hedge_delay(),
            false => TCP_TIMEOUT.max(health.latency().unwrap_or_default() * 2),
        };
        self.tcp = Tcp::Trying(now + timeout, datagram);
        (self.transport, self.sends, self.send_now) = (Transport::Stream, 0, true);
    }
}

/// A reply that may lack records is better than none, unless it has no record at all.
fn what_arrived(response: Response, otherwise: Failure) -> Progress {
    match response.answer.is_empty() && response.rcode == Rcode::NOERROR {
        true => Progress::Failed(otherwise),
        false => Progress::Answered(Response { truncated: true, ..response }),
    }
}

/// Whether a reply of `len` bytes leaves so little of `room` that a member may have been left out.
/// A member can be much larger than the average, as when Consul adds a node's metadata.
fn nearly_fills(len: usize, members: usize, room: u16) -> bool {
    let room = usize::from(room);
    let member = len.checked_div(members).unwrap_or(0);
    len + (room / 3).max(2 * member) > room
}
