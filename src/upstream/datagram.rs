//! Sends over UDP.
//!
//! Each send has a new socket. Connecting it makes the kernel pick a random source port
//! (RFC 5452 9.2), drop datagrams from other addresses, and report a closed port at once.
//!
//! That is most of what a miss costs, so under heavy load the sends of one moment share a new
//! socket. A forger must still guess the port and the ID that go with the question it wants.

use std::cell::RefCell;
use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use smallvec::SmallVec;
use socket2::{Domain, Socket, Type};
use tokio::io::Interest;

use super::failure::{ConnectionLost, Failure};
use super::mux::{Mux, Pending, Table};
use super::socket_budget::SocketBudget;
use crate::base::sys::{self, Batch, Peer};
use crate::wire::{self, Request, Response, take_frame};

/// Load is heavy from this many sends in one [`LOAD_WINDOW`].
const HEAVY_LOAD: u32 = 500;
const LOAD_WINDOW: Duration = Duration::from_millis(100);
const SENDS_PER_SOCKET: usize = 32;

thread_local! {
    static BATCH: RefCell<Batch> = RefCell::new(Batch::new());
}

pub struct Datagrams {
    addr: SocketAddr,
    sockets: Arc<SocketBudget>,
    load: Mutex<Load>,
}

struct Load {
    window: Instant,
    /// In this window, and in the one just before it.
    sends: [u32; 2],
    newest: Weak<Mux>,
}

impl Datagrams {
    pub fn new(addr: SocketAddr, sockets: Arc<SocketBudget>) -> Self {
        let load = Load { window: Instant::now(), sends: [0; 2], newest: Weak::new() };
        Self { addr, sockets, load: Mutex::new(load) }
    }

    pub async fn exchange(&self, request: Request) -> Result<Response, Failure> {
        let pending = self.send(&request).ok_or(Failure::Overloaded)?;
        pending.reply().await.unwrap_or_else(|ConnectionLost(failure)| Err(failure))
    }

    fn send(&self, request: &Request) -> Option<Pending> {
        let mut load = self.load.lock();
        if load.count_send() >= HEAVY_LOAD
            && let Some(Ok(Some(pending))) = load.newest.upgrade().map(|mux| mux.send(request))
        {
            return Some(pending);
        }
        let (addr, permit) = (self.addr, self.sockets.take()?);
        // This task runs after those that are ready now, so their sends can still join its socket.
        let mux = Mux::start(SENDS_PER_SOCKET, move |table| async move {
            let _permit = permit;
            drive(addr, &table).await.map_or_else(Failure::from, |()| Failure::Timeout)
        });
        load.newest = Arc::downgrade(&mux);
        mux.send(request).ok()?
    }
}

impl Load {
    /// Returns the sends of a recent window.
    fn count_send(&mut self) -> u32 {
        let elapsed = self.window.elapsed();
        if elapsed >= LOAD_WINDOW {
            let before = if elapsed < 2 * LOAD_WINDOW { self.sends[0] } else { 0 };
            (self.window, self.sends) = (self.window + elapsed, [0, before]);
        }
        self.sends[0] += 1;
        self.sends[0].max(self.sends[1])
    }
}

async fn drive(addr: SocketAddr, table: &Table) -> io::Result<()> {
    table.seal();
    let socket = sys::readable(send_all(addr, &table.take_unsent())?)?;
    while let expected @ 1.. = table.pending() {
        let mut ready = socket.ready(Interest::READABLE | Interest::ERROR).await?;
        match BATCH.with_borrow_mut(|batch| receive(socket.get_ref(), batch, expected, table)) {
            Ok(count) if count == expected => {}
            Err(error) if error.kind() != io::ErrorKind::WouldBlock => return Err(error),
            _ => ready.clear_ready(),
        }
    }
    Ok(())
}

fn send_all(addr: SocketAddr, frames: &[u8]) -> io::Result<UdpSocket> {
    let socket = Socket::new(Domain::for_address(addr), Type::DGRAM.nonblocking(), None)?;
    socket.connect(&addr.into())?;
    let (socket, mut unread) = (UdpSocket::from(socket), frames);
    let mut datagrams = SmallVec::<[_; 1]>::new();
    while let Some(frame) = take_frame(&mut unread) {
        let end = frames.len() - unread.len();
        datagrams.push((Peer::connected(), end - frame.len()..end));
    }
    let mut result = Ok(());
    sys::send(&socket, frames, &mut datagrams, |error| result = Err(error));
    result.map(|()| socket)
}

fn receive(socket: &UdpSocket, batch: &mut Batch, most: usize, table: &Table) -> io::Result<usize> {
    let count = batch.receive(socket, most)?;
    for index in 0..count {
        match batch.get(index).0 {
            // Not every server keeps to the size it is told.
            cut if cut.len() == sys::SLOT_LEN => table.deliver(&wire::marked_truncated(cut)),
            whole => table.deliver(whole),
        }
    }
    Ok(count)
}
