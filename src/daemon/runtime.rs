//! The main thread's runtime, and the blocking threads on which commands, reloads and saves run.
//!
//! `spawn_blocking` starts a thread when none is idle. If the host allows no more threads, tokio
//! queues the job for one that it already has, but panics if it has none. So a few are started
//! before the daemon is, and they never end. The workers' runtimes have no such threads, and code
//! that runs on a worker must not call `spawn_blocking`.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::RwLock;
use tokio::runtime::{Builder, Runtime};

/// Enough for a save, a reload and one command at the same time.
const RESERVED_THREADS: usize = 3;
const NEVER: Duration = Duration::from_secs(u32::MAX as u64);

pub fn build() -> io::Result<Runtime> {
    let runtime = Builder::new_current_thread()
        .enable_all()
        .thread_name("blocking")
        .thread_keep_alive(NEVER)
        .build()?;
    // Each job waits until the last has been spawned, so that each gets a thread of its own.
    let gate = Arc::new(RwLock::new(()));
    let _closed = gate.write();
    for _ in 0..RESERVED_THREADS {
        let gate = gate.clone();
        runtime.spawn_blocking(move || drop(gate.read()));
    }
    Ok(runtime)
}

/// Tokio would carry on without a task that panicked, and the process would look healthy.
pub fn abort_on_panic() {
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::abort();
    }));
}
