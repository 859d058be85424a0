//! Sends that share one socket, told apart by their IDs.

use std::collections::hash_map::Entry;
use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};
use tokio_util::task::AbortOnDropHandle;

use super::failure::{ConnectionLost, Failure, SendResult};
use crate::wire::{Request, Unusable, put_frame};

const MAX_UNSENT_BYTES: usize = 1 << 20;

/// The senders' side. The socket closes when this is dropped.
pub struct Mux {
    table: Arc<Table>,
    _driver: AbortOnDropHandle<()>,
}

/// What the senders share with the task that drives the socket.
pub struct Table {
    state: Mutex<State>,
    pub has_unsent: Notify,
}

struct State {
    pending: HashMap<u16, (Request, oneshot::Sender<SendResult>)>,
    /// How many may be pending.
    room: usize,
    /// Messages, framed as for TCP.
    unsent: Vec<u8>,
    ended: Option<ConnectionLost>,
}

/// A send that waits for its reply. Dropping it frees its ID.
pub struct Pending {
    mux: Arc<Mux>,
    id: u16,
    reply: oneshot::Receiver<SendResult>,
}

impl Mux {
    /// Spawns `drive` to serve the socket. What it returns fails the sends that are still unanswered.
    pub fn start<F>(room: usize, drive: impl FnOnce(Arc<Table>) -> F + Send + 'static) -> Arc<Self>
    where
        F: Future<Output = Failure> + Send,
    {
        let state = State { pending: HashMap::default(), room, unsent: Vec::new(), ended: None };
        let table = Arc::new(Table { state: Mutex::new(state), has_unsent: Notify::new() });
        let driven = table.clone();
        let driver =
            tokio::spawn(async move { driven.end(ConnectionLost(drive(driven.clone()).await)) });
        Arc::new(Self { table, _driver: AbortOnDropHandle::new(driver) })
    }

    /// Queues `request`, or returns `None` if there is no room.
    pub fn send(self: &Arc<Self>, request: &Request) -> Result<Option<Pending>, ConnectionLost> {
        let mut state = self.table.state.lock();
        if let Some(broken) = &state.ended {
            return Err(broken.clone());
        }
        if state.pending.len() >= state.room || state.unsent.len() >= MAX_UNSENT_BYTES {
            return Ok(None);
        }
        let id = loop {
            let id = rand::random();
            if !state.pending.contains_key(&id) {
                break id;
            }
        };
        let (sender, reply) = oneshot::channel();
        state.pending.insert(id, (request.clone(), sender));
        state.unsent.reserve(128);
        put_frame(&mut state.unsent, |out| request.write(id, out));
        self.table.has_unsent.notify_one();
        Ok(Some(Pending { mux: self.clone(), id, reply }))
    }
}

impl Table {
    pub fn take_unsent(&self) -> Vec<u8> {
        std::mem::take(&mut self.state.lock().unsent)
    }

    /// Takes no more sends.
    pub fn seal(&self) {
        self.state.lock().room = 0;
    }

    pub fn pending(&self) -> usize {
        self.state.lock().pending.len()
    }

    /// Hands `message` to the send that it answers, if there is one.
    pub fn deliver(&self, message: &[u8]) {
        let Some(&id) = message.first_chunk() else { return };
        let id = u16::from_be_bytes(id);
        if let Entry::Occupied(pending) = self.state.lock().pending.entry(id) {
            let result = match pending.get().0.read_response(id, message) {
                Ok(response) => Ok(response),
                Err(Unusable::Garbage) => Err(Failure::Garbage),
                Err(Unusable::Unrelated) => return,
            };
            pending.remove().1.send(Ok(result)).ok();
        }
    }

    fn end(&self, broken: ConnectionLost) {
        let mut state = self.state.lock();
        for (_, (_, sender)) in state.pending.drain() {
            sender.send(Err(broken.clone())).ok();
        }
        state.ended = Some(broken);
    }
}

impl Pending {
    pub async fn reply(mut self) -> SendResult {
        (&mut self.reply).await.unwrap_or(Ok(Err(Failure::Overloaded)))
    }
}

impl Drop for Pending {
    fn drop(&mut self) {
        self.reply.close();
        // Once answered, the ID may already belong to another send.
        if let Entry::Occupied(pending) = self.mux.table.state.lock().pending.entry(self.id)
            && pending.get().1.is_closed()
        {
            pending.remove();
        }
    }
}
