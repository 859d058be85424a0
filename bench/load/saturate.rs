//! A closed loop that keeps a server's queue from running empty.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use smallvec::SmallVec;

use super::check;
use super::connection::{BURST, Connection, Inbox, Transport};
use super::socket::{LOSS_TIMEOUT, SOURCE_PORTS, id_of, set_id};
use crate::names::Name;

/// Sockets that take turns to send a burst of queries.
pub struct Clients {
    connections: Vec<Connection>,
    inbox: Inbox,
    bursts_sent: usize,
}

/// What came of a load. Only replies that passed their checks are counted.
#[derive(Default)]
pub struct Tally {
    pub replies: u64,
    pub lost: u64,
    pub elapsed: Duration,
}

/// The most queries that are unanswered at once. It is enough for two of a server's largest
/// batches, and still fits in a socket buffer of the default size.
pub const IN_FLIGHT: usize = 128;

impl Clients {
    pub fn connect(transport: Transport, server: SocketAddr) -> Result<Self> {
        let connections = (0..SOURCE_PORTS).map(|_| Connection::open(transport, server));
        Ok(Self {
            connections: connections.collect::<Result<_>>()?,
            inbox: Inbox::default(),
            bursts_sent: 0,
        })
    }

    /// Asks for `names` until they or the time run out. A wrong reply is an error.
    pub fn ask(&mut self, mut names: impl Iterator<Item = Name>, time: Duration) -> Result<Tally> {
        let started = Instant::now();
        let mut tally = Tally::default();
        let mut in_flight = VecDeque::new();
        loop {
            while in_flight.len() < IN_FLIGHT / BURST && started.elapsed() < time {
                let Some(burst) = self.send(&mut names)? else {
                    break;
                };
                in_flight.push_back(burst);
            }
            let Some(oldest) = in_flight.pop_front() else {
                return Ok(Tally { elapsed: started.elapsed(), ..tally });
            };
            self.collect(oldest, &mut tally)?;
        }
    }

    fn send(&mut self, names: &mut impl Iterator<Item = Name>) -> Result<Option<Burst>> {
        let mut burst = Burst {
            connection: self.bursts_sent % SOURCE_PORTS,
            first_id: (self.bursts_sent * BURST) as u16,
            sent: Instant::now(),
            unanswered: [None; BURST],
        };
        let mut queries = SmallVec::<[_; BURST]>::new();
        for (slot, name) in names.take(BURST).enumerate() {
            burst.unanswered[slot] = Some(name);
            queries.push(name.query());
            set_id(&mut queries[slot], burst.first_id + slot as u16);
        }
        if queries.is_empty() {
            return Ok(None);
        }
        self.connections[burst.connection].send(&queries)?;
        self.bursts_sent += 1;
        Ok(Some(burst))
    }

    fn collect(&mut self, mut burst: Burst, tally: &mut Tally) -> Result<()> {
        loop {
            let connection = &mut self.connections[burst.connection];
            connection.receive(&mut self.inbox, |reply| burst.accept(reply, tally))?;
            let missing = burst.unanswered.iter().flatten().count();
            if missing == 0 || burst.sent.elapsed() > LOSS_TIMEOUT {
                tally.lost += missing as u64;
                return Ok(());
            }
            // The upstream shares this core, and needs time on it to answer.
            thread::yield_now();
        }
    }
}

impl Tally {
    pub fn per_second(&self) -> f64 {
        self.replies as f64 / self.elapsed.as_secs_f64()
    }

    /// Fails if so many queries were lost that a figure would be distorted.
    pub fn nearly_whole(self) -> Result<Self> {
        let Self { replies, lost, .. } = self;
        ensure!(lost * 100 < replies, "left {lost} of {} queries unanswered", replies + lost);
        Ok(self)
    }
}

/// One reply in this many is decoded in full. A prime, so that every slot of a burst has its turn.
const DECODE_EVERY: u64 = 1009;

struct Burst {
    connection: usize,
    first_id: u16,
    sent: Instant,
    unanswered: [Option<Name>; BURST],
}

impl Burst {
    /// A reply with an ID that is not awaited counts for nothing, so its query ends up as lost.
    fn accept(&mut self, reply: &[u8], tally: &mut Tally) -> Result<()> {
        let slot = id_of(reply).map(|id| usize::from(id.wrapping_sub(self.first_id)));
        let Some(name) = slot.and_then(|slot| self.unanswered.get_mut(slot)?.take()) else {
            return Ok(());
        };
        check::header(name, reply)?;
        if tally.replies.is_multiple_of(DECODE_EVERY) {
            check::records(name, reply)?;
        }
        tally.replies += 1;
        Ok(())
    }
}
