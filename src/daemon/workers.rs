//! The threads that answer queries. Each has its own runtime, so a query and the refresh that it
//! starts stay on one thread.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::runtime::{Builder, Handle};
use tokio::sync::{Mutex, mpsc};

use crate::base::counters;
use crate::listen::{self, Endpoint, ListenState};

const RESPONSE_TIMEOUT: Duration = Duration::from_secs(2);

pub struct Workers {
    runtimes: Vec<Handle>,
    failures: Mutex<mpsc::Receiver<anyhow::Error>>,
}

impl Workers {
    /// The threads run until the process ends.
    pub fn start(
        count: usize,
        listening: &Arc<ListenState>,
        endpoints: &[Endpoint],
    ) -> io::Result<Self> {
        let runtimes = (0..count).map(start_thread).collect::<io::Result<Vec<_>>>()?;
        let (failed, failures) = mpsc::channel(1);
        for listener in endpoints.iter().flat_map(|endpoint| endpoint.listeners(count)) {
            let (listener, listening, failed) = (listener?, listening.clone(), failed.clone());
            let context = format!("the {} listener on {} failed", listener.protocol, listener.addr);
            runtimes[listener.worker].spawn(async move {
                if let Err(error) = listen::serve(listening, listener).await {
                    failed.try_send(anyhow::Error::new(error).context(context)).ok();
                }
            });
        }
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

fn start_thread(index: usize) -> io::Result<Handle> {
    let runtime = Builder::new_current_thread().enable_all().build()?;
    let handle = runtime.handle().clone();
    std::thread::Builder::new().name(format!("worker-{index}")).spawn(move || {
        counters::claim_shard();
        runtime.block_on(std::future::pending::<()>());
    })?;
    Ok(handle)
}
