//! Queries over UDP. They are read and answered in batches, one system call each way. A query
//! that must wait for upstream is kept in the same loop, so none needs a task of its own.

use std::io;
use std::net::UdpSocket;
use std::ops::Range;
use std::pin::pin;

use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use tokio::io::unix::{AsyncFd, AsyncFdReadyGuard};
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;

use super::listener::Listener;
use super::shared::ListenState;
use crate::answer::Waiter;
use crate::base::accept::is_fatal;
use crate::base::sys::{self, BATCH, Batch, Peer};

/// Replies are sent early once they come to this much, so that large ones stay in the CPU's cache.
const FLUSH_LEN: usize = 32 << 10;
/// A quiet socket is read with this small batch, since setting up a whole one delays the query.
const SMALL_BATCH: usize = 2;
/// A batch of this many queries shows that the socket could use another reader.
const BUSY_BATCH: usize = 16;

/// Ends once `closing` is cancelled and every query that was taken has its reply.
pub async fn serve(
    shared: &ListenState,
    listener: Listener,
    closing: &CancellationToken,
) -> io::Result<()> {
    let Listener { socket, is_backup, busy, .. } = listener;
    let (registered, unregistered);
    let (socket, readiness) = if is_backup {
        unregistered = UdpSocket::from(socket);
        (&unregistered, None)
    } else {
        registered = sys::readable(socket.into())?;
        (registered.get_ref(), Some(&registered))
    };
    let (mut batch, mut count) = (Batch::new(), 0);
    let mut outbox = Outbox { shared, socket, bytes: Vec::new(), replies: Vec::new() };
    let mut waiting = FuturesUnordered::new();
    let mut closed = pin!(closing.cancelled());
    // On a socket that is always readable, the `select` would never reach its last branch.
    while count < SMALL_BATCH || !closing.is_cancelled() {
        let ready = tokio::select! {
            biased;
            Some(first) = waiting.next(), if !waiting.is_empty() => {
                let others = std::iter::from_fn(|| waiting.next().now_or_never()?);
                outbox.send_all(std::iter::once(first).chain(others));
                continue;
            }
            ready = until_readable(readiness, &busy, count) => ready?,
            () = &mut closed => break,
        };
        let limit = if count < SMALL_BATCH && !is_backup { SMALL_BATCH } else { BATCH };
        count = match batch.receive(socket, limit) {
            Ok(count) => count,
            Err(error) if is_fatal(&error) => return Err(error),
            Err(_) => 0,
        };
        if count >= BUSY_BATCH {
            busy.notify_one();
        }
        answer(&batch, count, &mut outbox, |peer, waiter| {
            waiting.push(waiter.reply().map(move |reply| (peer, reply)));
        });
        if let Some(mut ready) = ready.filter(|_| count < limit) {
            ready.clear_ready();
        } else if count >= BUSY_BATCH {
            // Refreshes and connections run on this thread too, and need their turn.
            tokio::task::yield_now().await;
        }
    }
    while let Some(reply) = waiting.next().await {
        outbox.send_all([reply]);
    }
    Ok(())
}

/// A backup has no `readiness`. It goes on for as long as it gets large batches, and then waits
/// until another reader of the socket gets one.
async fn until_readable<'a>(
    readiness: Option<&'a AsyncFd<UdpSocket>>,
    busy: &Notify,
    last_count: usize,
) -> io::Result<Option<AsyncFdReadyGuard<'a, UdpSocket>>> {
    let Some(readiness) = readiness else {
        if last_count < BUSY_BATCH {
            busy.notified().await;
        }
        return Ok(None);
    };
    let ready = readiness.readable().await?;
    // A socket that was shut down is ready for ever, so the loop would spin.
    if ready.ready().is_read_closed() {
        return Err(io::Error::other("its socket was shut down"));
    }
    Ok(Some(ready))
}

fn answer(
    batch: &Batch,
    count: usize,
    outbox: &mut Outbox<'_>,
    mut wait: impl FnMut(Peer, Waiter),
) {
    let ListenState { resolver, access, .. } = outbox.shared;
    let (access, now) = (access.load(), resolver.clock.now());
    for index in 0..count {
        let (packet, &peer) = batch.get(index);
        let client = access.datagram_client(peer.addr());
        if !client.allowed {
            outbox.shared.log_stranger(client.addr, now);
        }
        if let Some(waiter) = outbox.put(peer, |out| resolver.serve(packet, client, now, out)) {
            wait(peer, waiter);
        }
    }
    outbox.flush();
}

/// Replies that are collected to be sent with one system call.
struct Outbox<'a> {
    shared: &'a ListenState,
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
        sys::send(self.socket, &self.bytes, &mut self.replies, |error| {
            self.shared.count_unsent(&error)
        });
        self.bytes.clear();
        self.replies.clear();
    }
}
