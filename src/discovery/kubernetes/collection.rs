//! Listing the objects that match one selector, and then watching them from the list's version.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use h2::RecvStream;
use serde::de::DeserializeOwned;

use super::connection::{Api, Connection, TIMEOUT};
use super::failure::Failure;
use super::objects::{MAX_TOTAL_LEN, Objects};
use crate::base::clock::{Clock, Time};

/// A watch that the server ends sooner than this is a failure, so that it is retried with backoff.
const SHORTEST_WATCH: Duration = Duration::from_secs(1);

/// What requests are made with.
#[derive(Clone)]
pub struct Client<'a> {
    pub api: &'a Api,
    pub connection: Arc<Connection>,
    pub clock: &'a Clock,
}

pub struct Collection<'a, T> {
    pub objects: Objects<T>,
    client: Client<'a>,
    /// With the selector.
    path: String,
    stream: RecvStream,
    opened: Time,
}

impl<'a, T: DeserializeOwned> Collection<'a, T> {
    /// The list names no version, which makes it a consistent read.
    pub async fn open(client: &Client<'a>, path: String) -> Result<Self, Failure> {
        let list = tokio::time::timeout(TIMEOUT, read_to_end(client.get(&path).await?)).await;
        let objects = Objects::from_list(&list.map_err(|_| Failure::Timeout)??)?;
        let stream = client.watch(&path, &objects.version).await?;
        Ok(Self { objects, client: client.clone(), path, stream, opened: client.clock.now() })
    }

    /// The next bytes of the watch, or `None` when the server has ended it. This is safe to cancel.
    pub async fn receive(&mut self) -> Result<Option<Bytes>, Failure> {
        receive(&mut self.stream).await
    }

    /// Acts on what [`Self::receive`] gave. The server ends each watch after 30 to 60 minutes, and
    /// the next goes on from the last event or bookmark without a list.
    pub async fn take(&mut self, received: Option<Bytes>) -> Result<(), Failure> {
        if let Some(bytes) = received {
            return self.objects.feed(&bytes);
        }
        if self.client.clock.now() < self.opened + SHORTEST_WATCH {
            return Err(Failure::other("the API server ended the watch at once"));
        }
        self.objects.start_stream();
        self.stream = self.client.watch(&self.path, &self.objects.version).await?;
        self.opened = self.client.clock.now();
        Ok(())
    }
}

impl Client<'_> {
    async fn get(&self, path: &str) -> Result<RecvStream, Failure> {
        self.api.get(&self.connection, path, self.clock).await
    }

    async fn watch(&self, path: &str, version: &str) -> Result<RecvStream, Failure> {
        self.get(&format!("{path}&watch=true&allowWatchBookmarks=true&resourceVersion={version}"))
            .await
    }
}

async fn receive(stream: &mut RecvStream) -> Result<Option<Bytes>, Failure> {
    let bytes = stream.data().await.transpose()?;
    let len = bytes.as_ref().map_or(0, Bytes::len);
    stream.flow_control().release_capacity(len)?;
    Ok(bytes)
}

async fn read_to_end(mut stream: RecvStream) -> Result<Vec<u8>, Failure> {
    let mut body = Vec::new();
    while let Some(bytes) = receive(&mut stream).await? {
        if body.len() + bytes.len() > MAX_TOTAL_LEN {
            return Err(Failure::TooLarge("a list of over 8 MiB"));
        }
        body.extend(bytes);
    }
    Ok(body)
}
