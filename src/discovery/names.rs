//! Learning which names a zone has cached, for watches and probes, at no cost to a cache hit.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use tokio::sync::broadcast::{self, error::RecvError};

use crate::answer::Zone;
use crate::base::clock::Time;
use crate::cache::Entry;
use crate::wire::Name;

/// A name that no client has asked for in this long is neither watched nor probed.
pub const IN_USE: Duration = Duration::from_secs(300);
/// The most names that are taken from one look through the store.
const MAX_BACKLOG: usize = 8192;
const RESCAN_DELAY: Duration = Duration::from_secs(10);

/// The names that a zone had cached at first, then each that it stores.
pub struct Names {
    zone: Arc<Zone>,
    stored: broadcast::Receiver<Name>,
    backlog: Backlog,
    scan: Option<BoxFuture<'static, Backlog>>,
    /// When to look through the store, for names that were missed.
    scan_at: Time,
}

/// Names by when each was last asked.
type Backlog = BTreeSet<(Option<Time>, Name)>;

impl Names {
    pub fn of(zone: &Arc<Zone>) -> Self {
        let (stored, backlog) = (zone.refresher.subscribe(), Backlog::new());
        Self { zone: zone.clone(), stored, backlog, scan: None, scan_at: Time::LONG_AGO }
    }

    /// This is safe to cancel: no name is lost.
    pub async fn next(&mut self) -> Name {
        loop {
            if self.zone.clock.now() >= self.scan_at {
                self.scan = Some(Box::pin(scan(self.zone.clone())));
                self.scan_at = Time::NEVER;
            }
            if let Some(scan) = &mut self.scan {
                (self.backlog, self.scan) = (scan.await, None);
            }
            if !self.backlog.is_empty() {
                // The caller may have much to do for each.
                tokio::task::yield_now().await;
            }
            if let Some((_, name)) = self.backlog.pop_last() {
                return name;
            }
            let now = self.zone.clock.now();
            match tokio::time::timeout(self.scan_at.since(now), self.stored.recv()).await {
                Ok(Ok(name)) => return name,
                Ok(Err(RecvError::Lagged(_))) => {
                    self.scan_at = self.scan_at.min(now + RESCAN_DELAY)
                }
                Ok(Err(RecvError::Closed)) => std::future::pending().await,
                Err(_) => {}
            }
        }
    }
}

async fn scan(zone: Arc<Zone>) -> Backlog {
    let mut backlog = Backlog::new();
    let note = |name: &Name, entries: &[Entry]| {
        backlog.insert((entries.iter().map(|entry| entry.last_asked.get()).max(), name.clone()));
        if backlog.len() > MAX_BACKLOG {
            backlog.pop_first();
        }
    };
    zone.store.for_each_yielding(note).await;
    backlog
}

/// When a client last asked for anything of `name`, or `None` if nothing of it is cached.
pub fn last_asked(zone: &Zone, name: &Name) -> Option<Time> {
    zone.store.entries_of(name.view()).map(|entry| entry.last_asked.get()).max()
}

pub fn is_in_use(zone: &Zone, name: &Name, now: Time) -> bool {
    last_asked(zone, name).is_some_and(|asked| now < asked + IN_USE)
}
