//! Queries over TCP or TLS, pipelined and answered as each is ready (RFC 7766 6.2.1.1).

use std::pin::pin;
use std::time::Duration;

use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use super::connection::Connection;
use crate::answer::Client;
use crate::base::accept::Closed;
use crate::wire::{put_frame, take_frame};

/// Queries of one connection that may wait for upstream at once.
const MAX_WAITING: usize = 1024;
/// No more replies are made until this much has been written, so a slow reader costs little memory.
const FLUSH_LEN: usize = 32 << 10;
const READ_LEN: usize = 4096;
const WRITE_TIMEOUT: Duration = Duration::from_secs(5);

/// Each turn of the loop answers the queries that have been read, adds the replies that upstream
/// has made ready, and writes them all. It reads again only when there is nothing left to write.
pub async fn serve(
    connection: &Connection,
    mut stream: impl AsyncRead + AsyncWrite + Unpin,
) -> Option<()> {
    let Connection { shared, slot, .. } = connection;
    let (mut input, mut output) = (Vec::new(), Vec::new());
    let mut waiting = FuturesUnordered::new();
    let mut closing = pin!(connection.closing());
    let (mut reading, mut has_asked) = (true, false);
    loop {
        let (client, now) = (connection.client(), shared.resolver.clock.now());
        let (mut unread, mut busy) = (input.as_slice(), None);
        while output.len() < FLUSH_LEN
            && let Some(query) = take_frame(&mut unread)
        {
            has_asked = true;
            busy.get_or_insert_with(|| slot.busy());
            let client = Client { may_wait: waiting.len() < MAX_WAITING, ..client };
            if let Some(waiter) =
                put_frame(&mut output, |out| shared.resolver.serve(query, client, now, out))
            {
                let busy = slot.busy();
                waiting.push(waiter.reply().inspect(|_| drop(busy)));
            }
        }
        input.drain(..input.len() - unread.len());
        drop(busy);
        while output.len() < FLUSH_LEN
            && let Some(Some(reply)) = waiting.next().now_or_never()
        {
            put_frame(&mut output, |out| out.extend(reply));
        }

        if !output.is_empty() {
            let write = async { stream.write_all(&output).await.and(stream.flush().await) };
            let written = tokio::time::timeout(WRITE_TIMEOUT, write).await;
            written.inspect_err(|_| slot.count(Closed::Stalled)).ok()?.ok()?;
            output.clear();
            continue;
        }
        // A client may close its half and still wait for replies.
        if !reading && waiting.is_empty() {
            return stream.shutdown().await.ok();
        }
        input.reserve(READ_LEN);
        tokio::select! {
            biased;
            // A client asks again if a connection that it has used is closed, but not a new one.
            () = &mut closing, if reading && has_asked => reading = false,
            Some(reply) = waiting.next() => put_frame(&mut output, |out| out.extend(reply)),
            read = stream.read_buf(&mut input), if reading => reading = read.ok()? > 0,
        }
    }
}
