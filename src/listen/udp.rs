//! Queries over UDP: a batch in, a batch out, and no task for any of them.

use std::io;
use std::net::UdpSocket;
use std::ops::Range;
use std::pin::pin;
use std::sync::atomic::Ordering::Relaxed;

use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};

use super::Front;
use crate::base::accept::is_fatal;
use crate::base::sys::{self, BATCH, Batch, Peer};
use crate::resolve::Waiter;

/// Replies are sent early once they come to this much, so that large ones stay in the CPU's cache.
const FLUSH_LEN: usize = 32 << 10;
/// What a quiet socket is read with: setting up a whole batch for one query costs it time.
const SMALL_BATCH: usize = 2;
/// Queries between two tidyings of the cache, if the socket falls quiet.
const TIDY_INTERVAL: usize = 24;

/// Ends once the daemon is stopping and every query that was taken has its reply.
pub async fn serve(front: &Front, socket: UdpSocket) -> io::Result<()> {
    let socket = sys::readable(socket)?;
    let (mut batch, mut most, mut untidy) = (Batch::new(), SMALL_BATCH, 0);
    let mut outbox =
        Outbox { front, socket: socket.get_ref(), bytes: Vec::new(), replies: Vec::new() };
    let mut waiting = FuturesUnordered::new();
    let mut stop = pin!(front.stop.cancelled());
    // A socket that is always readable would never get to `stop`.
    while most == SMALL_BATCH || !front.stop.is_cancelled() {
        let mut ready = tokio::select! {
            biased;
            Some(first) = waiting.next(), if !waiting.is_empty() => {
                let others = std::iter::from_fn(|| waiting.next().now_or_never()?);
                outbox.send_all(std::iter::once(first).chain(others));
                continue;
            }
            ready = socket.readable() => ready?,
            () = &mut stop => break,
        };
        // Such a socket is ready for ever, so this loop would spin.
        if ready.ready().is_read_closed() {
            return Err(io::Error::other("its socket was shut down"));
        }
        let count = match batch.receive(socket.get_ref(), most) {
            Ok(count) => count,
            Err(error) if is_fatal(&error) => return Err(error),
            Err(_) => 0,
        };
        answer(&batch, count, &mut outbox, |peer, waiter| {
            waiting.push(waiter.reply().map(move |reply| (peer, reply)));
        });
        untidy += count;
        if count < most {
            ready.clear_ready();
            if untidy >= TIDY_INTERVAL {
                front.resolver.tidy();
                untidy = 0;
            }
        } else if count == BATCH {
            // Refreshes and connections run on this thread too.
            tokio::task::yield_now().await;
        }
        most = if count < SMALL_BATCH { SMALL_BATCH } else { BATCH };
    }
    while let Some(reply) = waiting.next().await {
        outbox.send_all([reply]);
    }
    Ok(())
}

fn answer(
    batch: &Batch,
    count: usize,
    outbox: &mut Outbox<'_>,
    mut wait: impl FnMut(Peer, Waiter),
) {
    let Front { resolver, access, .. } = outbox.front;
    let (access, now) = (access.load(), resolver.clock.now());
    for index in 0..count {
        let (packet, &peer) = batch.get(index);
        let client = access.datagram_client(peer.addr());
        if let Some(waiter) = outbox.put(peer, |out| resolver.serve(packet, client, now, out)) {
            wait(peer, waiter);
        }
    }
    outbox.flush();
}

struct Outbox<'a> {
    front: &'a Front,
    socket: &'a UdpSocket,
    bytes: Vec<u8>,
    replies: Vec<(Peer, Range<usize>)>,
}

impl Outbox<'_> {
    /// Queues what `write` writes, if anything.
    fn put<T>(&mut self, peer: Peer, write: impl FnOnce(&mut Vec<u8>) -> T) -> T {
        let start = self.bytes.len();
        let result = write(&mut self.bytes);
        if self.bytes.len() > start {
            self.replies.push((peer, start..self.bytes.len()));
        }
        if self.bytes.len() >= FLUSH_LEN {
            self.flush();
        }
        result
    }

    fn send_all(&mut self, replies: impl IntoIterator<Item = (Peer, Vec<u8>)>) {
        for (peer, reply) in replies {
            self.put(peer, |out| out.extend(reply));
        }
        self.flush();
    }

    fn flush(&mut self) {
        sys::send(self.socket, &self.bytes, &mut self.replies, |_| {
            _ = self.front.unsent.fetch_add(1, Relaxed)
        });
        self.bytes.clear();
        self.replies.clear();
    }
}
