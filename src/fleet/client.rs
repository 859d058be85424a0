//! The shared cache as a whole: its zones, its thread, and what start-up, reloads and stops do to them.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio_util::sync::{CancellationToken, DropGuard};

use super::health::{Condition, Health};
use super::redis::Redis;
use super::session::Work;
use super::state::{State, Stats};
use super::value::Keys;
use super::zone::{LocalZone, SharedZone};
use crate::base::clock::{Clock, Time};
use crate::config::shared_cache::SharedCache;
use crate::wire::Name;

/// The longest that a `flush` command waits for the server.
const FLUSH_WAIT: Duration = Duration::from_secs(2);
/// The longest that the last changes delay the end of the process.
const STOP_WAIT: Duration = Duration::from_millis(200);

/// It has no thread and no socket until it is given a server.
pub struct Fleet {
    work: Arc<Work>,
    /// Dropping the guard ends the thread. There is none if the thread could not be started.
    thread: Mutex<Option<(Arc<Redis>, Option<DropGuard>)>>,
    started: Time,
}

impl Fleet {
    pub fn new(clock: Clock) -> Self {
        let (zones, stopping, thread) = Default::default();
        let (started, state) = (clock.now(), Arc::new(State::new(clock)));
        Self { work: Arc::new(Work { state, zones, stopping }), thread, started }
    }

    pub fn clock(&self) -> &Clock {
        &self.work.state.clock
    }

    /// When the process started.
    pub fn started(&self) -> Time {
        self.started
    }

    /// A zone's part in the shared cache. It has no effect until it is among [`Self::set_zones`].
    pub fn zone(&self, name: Name, local: Weak<dyn LocalZone>) -> Arc<SharedZone> {
        Arc::new(SharedZone::new(name, local, self.work.state.clone()))
    }

    pub fn set_zones(&self, zones: Vec<Arc<SharedZone>>) {
        let state = &self.work.state;
        for zone in &zones {
            if let Some(local) = zone.local.upgrade() {
                zone.writes.lock().fit_renewal(local.window(), state.clock.now());
            }
        }
        self.work.zones.store(zones.into());
        state.writes_queued.notify_one();
    }

    /// Starts, replaces or ends the thread. With the same settings and password, it keeps its connection.
    pub fn set_server(&self, redis: Option<Redis>) {
        let mut thread = self.thread.lock();
        if let (Some((old, Some(_))), Some(new)) = (&*thread, &redis)
            && old.is_same_as(new)
        {
            return;
        }
        *thread = None;
        let Some(redis) = redis.map(Arc::new) else { return };
        let (state, stop) = (&self.work.state, CancellationToken::new());
        *state.health.lock() = Health::new(state.clock.now());
        let spawned = spawn(self.work.clone(), redis.clone(), stop.clone()).inspect_err(|error| {
            state
                .health
                .lock()
                .lost(format!("cannot start its thread: {error}"), state.clock.now());
        });
        *thread = Some((redis, spawned.ok().map(|()| stop.drop_guard())));
    }

    /// Does the work of the thread as a task, for tests on a virtual clock.
    #[cfg(test)]
    pub fn run(
        &self,
        server: impl super::server::Server + 'static,
        prefix: &str,
    ) -> impl Future<Output = ()> + 'static {
        let (work, keys) = (self.work.clone(), Keys::new(prefix));
        async move { match work.run(&server, &keys).await {} }
    }

    /// `None` if there is no shared cache.
    pub fn settings(&self) -> Option<SharedCache> {
        self.thread.lock().as_ref().map(|(redis, _)| redis.settings.clone())
    }

    pub fn health(&self) -> Health {
        self.work.state.health.lock().clone()
    }

    pub fn stats(&self) -> &Stats {
        &self.work.state.stats
    }

    /// How many names are waiting to be written.
    pub fn queued_writes(&self) -> usize {
        self.work.zones.load().iter().map(|zone| zone.writes.lock().queued()).sum()
    }

    pub fn unsent_flushes(&self) -> usize {
        self.work.zones.load().iter().map(|zone| zone.flushes.lock().unsent().len()).sum()
    }

    /// Blocks for a short time until the server has every flush, and says whether it does.
    pub fn wait_for_flushes(&self) -> bool {
        self.wait_until(FLUSH_WAIT, || self.unsent_flushes() == 0)
    }

    /// Blocks for a moment while the last changes and flushes are written, and ends the thread.
    pub fn stop(&self) {
        self.work.stopping.store(true, Relaxed);
        self.work.state.writes_queued.notify_one();
        self.wait_until(STOP_WAIT, || !self.work.has_urgent_writes() && !self.health().is_writing);
        self.set_server(None);
    }

    fn wait_until(&self, limit: Duration, is_done: impl Fn() -> bool) -> bool {
        let began = Instant::now();
        while !is_done() && began.elapsed() < limit && self.health().condition() != Condition::Down
        {
            std::thread::sleep(Duration::from_millis(2));
        }
        is_done()
    }
}

fn spawn(work: Arc<Work>, redis: Arc<Redis>, stop: CancellationToken) -> std::io::Result<()> {
    let serve = move || match tokio::runtime::Builder::new_current_thread().enable_all().build() {
        Ok(runtime) => {
            let keys = Keys::new(&redis.settings.prefix);
            runtime.block_on(stop.run_until_cancelled(work.run(&*redis, &keys)));
            runtime.shutdown_background();
        }
        Err(error) => work.state.health.lock().lost(error.to_string(), work.state.clock.now()),
    };
    std::thread::Builder::new().name("shared-cache".to_owned()).spawn(serve).map(drop)
}
