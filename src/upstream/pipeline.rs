//! Many sends at once over one TCP or TLS connection (RFC 7766 6.2.1.1).

use std::collections::hash_map::Entry;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::{Notify, oneshot};
use tokio_util::task::AbortOnDropHandle;

use super::Failure;
use super::dialer::{Broken, Outcome};
use crate::wire::{Request, Unusable, put_frame, take_frame};

/// We close a connection that is unused for this long (RFC 7766 6.2.3).
const IDLE_TIMEOUT: Duration = Duration::from_secs(20);
/// A quarter of the IDs, so that a free one is quickly found.
const MAX_PENDING: usize = 1 << 14;
const MAX_UNSENT_BYTES: usize = 1 << 20;

pub struct Pipeline {
    shared: Arc<Shared>,
    _driver: AbortOnDropHandle<()>,
}

#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    has_unsent: Notify,
}

#[derive(Default)]
struct State {
    pending: HashMap<u16, (Request, oneshot::Sender<Outcome>)>,
    unsent: Vec<u8>,
    ended: Option<Broken>,
}

impl Pipeline {
    pub fn start(stream: impl AsyncRead + AsyncWrite + Send + 'static) -> Self {
        let shared = Arc::new(Shared::default());
        Self { _driver: AbortOnDropHandle::new(tokio::spawn(shared.clone().drive(stream))), shared }
    }

    pub async fn exchange(&self, request: &Request) -> Outcome {
        let (sender, reply) = oneshot::channel();
        let id = {
            let mut state = self.shared.state.lock();
            if let Some(broken) = &state.ended {
                return Err(broken.clone());
            }
            if state.pending.len() >= MAX_PENDING || state.unsent.len() >= MAX_UNSENT_BYTES {
                return Ok(Err(Failure::Overloaded));
            }
            let id = loop {
                let id = rand::random();
                if !state.pending.contains_key(&id) {
                    break id;
                }
            };
            state.pending.insert(id, (request.clone(), sender));
            put_frame(&mut state.unsent, |out| request.write(id, out));
            id
        };
        self.shared.has_unsent.notify_one();
        let mut pending = Pending { shared: &self.shared, id, reply };
        (&mut pending.reply).await.unwrap_or(Ok(Err(Failure::Overloaded)))
    }
}

impl Shared {
    async fn drive(self: Arc<Self>, stream: impl AsyncRead + AsyncWrite) {
        let (reader, writer) = tokio::io::split(stream);
        // A failed write ends nothing: replies that came before the close are still to be read.
        let error = tokio::select! {
            Err(error) = self.read(reader) => error,
            Ok(never) = self.write(writer) => match never {},
        };
        let broken = Broken(Failure::unreachable(&error));
        let mut state = self.state.lock();
        for (_, (_, sender)) in state.pending.drain() {
            sender.send(Err(broken.clone())).ok();
        }
        state.ended = Some(broken);
    }

    async fn write(
        &self,
        mut writer: impl AsyncWrite + Unpin,
    ) -> io::Result<std::convert::Infallible> {
        loop {
            self.has_unsent.notified().await;
            let unsent = std::mem::take(&mut self.state.lock().unsent);
            writer.write_all(&unsent).await?;
            writer.flush().await?;
        }
    }

    async fn read(
        &self,
        mut reader: impl AsyncRead + Unpin,
    ) -> io::Result<std::convert::Infallible> {
        let mut buffer = Vec::new();
        loop {
            buffer.reserve(4096);
            match tokio::time::timeout(IDLE_TIMEOUT, reader.read_buf(&mut buffer)).await {
                Ok(Ok(0)) => return Err(io::Error::other("it closed the connection")),
                Ok(read) => drop(read?),
                Err(idle) if self.state.lock().pending.is_empty() => return Err(idle.into()),
                Err(_) => {}
            }
            let mut unread = buffer.as_slice();
            while let Some(frame) = take_frame(&mut unread) {
                self.deliver(frame);
            }
            buffer.drain(..buffer.len() - unread.len());
        }
    }

    fn deliver(&self, frame: &[u8]) {
        let Some(&id) = frame.first_chunk() else {
            return;
        };
        let id = u16::from_be_bytes(id);
        if let Entry::Occupied(pending) = self.state.lock().pending.entry(id) {
            let result = match pending.get().0.read_response(id, frame) {
                Ok(response) => Ok(response),
                Err(Unusable::Garbage) => Err(Failure::Garbage),
                Err(Unusable::Unrelated) => return,
            };
            pending.remove().1.send(Ok(result)).ok();
        }
    }
}

/// Frees the ID of a send that is given up.
struct Pending<'a> {
    shared: &'a Shared,
    id: u16,
    reply: oneshot::Receiver<Outcome>,
}

impl Drop for Pending<'_> {
    fn drop(&mut self) {
        self.reply.close();
        // Once answered, the ID may already belong to another send.
        if let Entry::Occupied(pending) = self.shared.state.lock().pending.entry(self.id)
            && pending.get().1.is_closed()
        {
            pending.remove();
        }
    }
}
