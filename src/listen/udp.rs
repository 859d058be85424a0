//! Queries over UDP: a batch in, a batch out, and a task only for a query that must wait.

use std::io;
use std::net::UdpSocket;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use tokio::io::unix::AsyncFd;

use super::Front;
use crate::accept::is_fatal;
use crate::sys::{self, BATCH, Batch, Peer};

/// Replies are sent early once they come to this much, so that large ones stay in the CPU's cache.
const FLUSH_LEN: usize = 32 << 10;
/// What a quiet socket is read with: setting up a whole batch for one query costs it time.
const SMALL_BATCH: usize = 4;

pub async fn serve(front: &Arc<Front>, socket: UdpSocket) -> io::Result<()> {
    let socket = Arc::new(sys::readable(socket)?);
    let (mut batch, mut most) = (Batch::new(), SMALL_BATCH);
    let mut outbox = Outbox { bytes: Vec::new(), replies: Vec::with_capacity(BATCH) };
    loop {
        let mut ready = socket.readable().await?;
        // Such a socket is ready for ever, so this loop would spin.
        if ready.ready().is_read_closed() {
            return Err(io::Error::other("its socket was shut down"));
        }
        let count = match batch.receive(socket.get_ref(), most) {
            Ok(count) => count,
            Err(error) if is_fatal(&error) => return Err(error),
            Err(_) => 0,
        };
        answer(front, &socket, &batch, count, &mut outbox);
        if count < most {
            ready.clear_ready();
        } else if count == BATCH {
            // Refreshes and connections run on this thread too.
            tokio::task::yield_now().await;
        }
        most = if count < SMALL_BATCH { SMALL_BATCH } else { BATCH };
    }
}

fn answer(
    front: &Arc<Front>,
    socket: &Arc<AsyncFd<UdpSocket>>,
    batch: &Batch,
    count: usize,
    outbox: &mut Outbox,
) {
    let (access, now) = (front.access.load(), front.resolver.clock.now());
    for index in 0..count {
        let (packet, &peer) = batch.get(index);
        let start = outbox.bytes.len();
        let client = access.datagram_client(peer.addr());
        if let Some(waiter) = front.resolver.serve(packet, client, now, &mut outbox.bytes) {
            let (shared, socket) = (front.clone(), socket.clone());
            front.unfinished.spawn(async move {
                let reply = waiter.reply().await;
                send(&shared, socket.get_ref(), &reply, &mut [(peer, 0..reply.len())]);
            });
        } else if outbox.bytes.len() > start {
            outbox.replies.push((peer, start..outbox.bytes.len()));
        }
        if outbox.bytes.len() >= FLUSH_LEN || index + 1 == count {
            send(front, socket.get_ref(), &outbox.bytes, &mut outbox.replies);
            outbox.bytes.clear();
            outbox.replies.clear();
        }
    }
}

struct Outbox {
    bytes: Vec<u8>,
    replies: Vec<(Peer, Range<usize>)>,
}

fn send(front: &Front, socket: &UdpSocket, bytes: &[u8], replies: &mut [(Peer, Range<usize>)]) {
    if let unsent @ 1.. = sys::send(socket, bytes, replies) {
        front.unsent.fetch_add(unsent as u64, Relaxed);
    }
}
