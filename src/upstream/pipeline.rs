//! Many sends at once over one TCP or TLS connection (RFC 7766 6.2.1.1).

use std::convert::Infallible;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use super::failure::{Failure, SendResult};
use super::mux::{Mux, Table};
use crate::wire::{Request, take_frame};

/// We close a connection that is unused for this long (RFC 7766 6.2.3).
const IDLE_TIMEOUT: Duration = Duration::from_secs(20);
/// A quarter of the IDs, so that a free one is quickly found.
const MAX_PENDING: usize = 1 << 14;

pub struct Pipeline(Arc<Mux>);

impl Pipeline {
    pub fn start(stream: impl AsyncRead + AsyncWrite + Send + 'static) -> Self {
        Self(Mux::start(MAX_PENDING, |table| async move {
            let (reader, writer) = tokio::io::split(stream);
            // A failed write ends nothing: replies that came before the close are still to be read.
            tokio::select! {
                Err(error) = read(&table, reader) => Failure::unreachable(&error),
                Ok(never) = write(&table, writer) => match never {},
            }
        }))
    }

    pub async fn exchange(&self, request: &Request) -> SendResult {
        match self.0.send(request)? {
            Some(pending) => pending.reply().await,
            None => Ok(Err(Failure::Overloaded)),
        }
    }
}

async fn write(table: &Table, mut writer: impl AsyncWrite + Unpin) -> io::Result<Infallible> {
    loop {
        table.has_unsent.notified().await;
        writer.write_all(&table.take_unsent()).await?;
        writer.flush().await?;
    }
}

async fn read(table: &Table, mut reader: impl AsyncRead + Unpin) -> io::Result<Infallible> {
    let mut buffer = Vec::new();
    loop {
        buffer.reserve(4096);
        match tokio::time::timeout(IDLE_TIMEOUT, reader.read_buf(&mut buffer)).await {
            Ok(Ok(0)) => return Err(io::Error::other("it closed the connection")),
            Ok(read) => drop(read?),
            Err(idle) if table.pending() == 0 => return Err(idle.into()),
            Err(_) => {}
        }
        let mut unread = buffer.as_slice();
        while let Some(frame) = take_frame(&mut unread) {
            table.deliver(frame);
        }
        buffer.drain(..buffer.len() - unread.len());
    }
}
