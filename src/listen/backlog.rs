//! The replies that one HTTP/2 connection has yet to send. Its streams are answered side by side,
//! so a client that reads nothing could otherwise pin a large reply for each of them.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::task::ready;

use bytes::Bytes;
use tokio::sync::Notify;

/// No more replies are made while this much is unsent.
const MAX_UNSENT: usize = 64 << 10;

#[derive(Default)]
pub struct Backlog {
    unsent: AtomicUsize,
    shrunk: Notify,
}

impl Backlog {
    /// Lets `reply` make progress only while there is room. The bytes count until they are dropped.
    pub async fn admit(self: &Arc<Self>, reply: impl Future<Output = Vec<u8>>) -> Bytes {
        let (mut reply, mut shrunk) = (pin!(reply), pin!(self.shrunk.notified()));
        let reply = poll_fn(|context| {
            while self.unsent.load(Relaxed) >= MAX_UNSENT {
                ready!(shrunk.as_mut().poll(context));
                shrunk.set(self.shrunk.notified());
            }
            reply.as_mut().poll(context)
        });
        let reply = reply.await;
        self.unsent.fetch_add(reply.len(), Relaxed);
        Bytes::from_owner(Unsent { reply, backlog: self.clone() })
    }
}

struct Unsent {
    reply: Vec<u8>,
    backlog: Arc<Backlog>,
}

impl AsRef<[u8]> for Unsent {
    fn as_ref(&self) -> &[u8] {
        &self.reply
    }
}

impl Drop for Unsent {
    fn drop(&mut self) {
        self.backlog.unsent.fetch_sub(self.reply.len(), Relaxed);
        self.backlog.shrunk.notify_waiters();
    }
}
