//! The threads that answer queries. Each has its own runtime and its own UDP sockets, so a query
//! and the refresh it starts stay on one thread.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::runtime::{Builder, Handle};
use tokio::sync::{Mutex, mpsc};

use crate::base::counters;
use crate::listen::{self, ListenState, Listener};

const RESPONSE_TIMEOUT: Duration = Duration::from_secs(2);

pub struct Workers {
    runtimes: Vec<Handle>,
    failures: Mutex<mpsc::Receiver<anyhow::Error>>,
}

impl Workers {
    /// The threads run until the process ends.
    pub fn start(listening: &Arc<ListenState>, listeners: Vec<Vec<Listener>>) -> io::Result<Self> {
        let (failed, failures) = mpsc::channel(1);
        let start = |(index, listeners): (usize, Vec<Listener>)| {
            let runtime = Builder::new_current_thread().enable_all().build()?;
            for listener in listeners {
                let (listening, failed) = (listening.clone(), failed.clone());
                let context =
                    format!("the {} listener on {} failed", listener.protocol, listener.addr);
                runtime.spawn(async move {
                    if let Err(error) = listen::serve(listening, listener).await {
                        failed.try_send(anyhow::Error::new(error).context(context)).ok();
                    }
                });
            }
            let handle = runtime.handle().clone();
            std::thread::Builder::new().name(format!("worker-{index}")).spawn(move || {
                counters::claim_shard();
                runtime.block_on(std::future::pending::<()>());
            })?;
            Ok(handle)
        };
        let runtimes = listeners.into_iter().enumerate().map(start).collect::<io::Result<_>>()?;
        Ok(Self { runtimes, failures: Mutex::new(failures) })
    }

    /// Waits until a listener fails, and gives the reason.
    pub async fn failure(&self) -> anyhow::Error {
        let failure = self.failures.lock().await.recv().await;
        failure.unwrap_or_else(|| anyhow::anyhow!("nothing is listening"))
    }

    pub async fn are_responsive(&self) -> bool {
        let turns = join_all(self.runtimes.iter().map(|runtime| runtime.spawn(async {})));
        let turns = tokio::time::timeout(RESPONSE_TIMEOUT, turns).await;
        turns.is_ok_and(|turns| turns.iter().all(Result::is_ok))
    }
}
