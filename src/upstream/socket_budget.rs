//! Sharing the process's upstream UDP sockets among the zones.
//!
//! Each query in flight has a socket, so a zone whose upstream is silent could use them all. A zone
//! may therefore open one only while it has fewer than are still free. One zone in trouble gets
//! half of them, two get a third each, and some are always left for the healthy ones.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// One zone's view of the budget.
pub struct SocketBudget {
    /// Shared by all zones.
    free: Arc<AtomicUsize>,
    open: AtomicUsize,
}

/// Stands for one open socket, and returns it to the budget when dropped.
pub struct SocketPermit(Arc<SocketBudget>);

impl SocketBudget {
    pub fn new(free: &Arc<AtomicUsize>) -> Arc<Self> {
        Arc::new(Self { free: free.clone(), open: AtomicUsize::new(0) })
    }

    pub fn take(self: &Arc<Self>) -> Option<SocketPermit> {
        let open = self.open.load(Relaxed);
        self.free.fetch_update(Relaxed, Relaxed, |free| (open < free).then(|| free - 1)).ok()?;
        self.open.fetch_add(1, Relaxed);
        Some(SocketPermit(self.clone()))
    }
}

impl Drop for SocketPermit {
    fn drop(&mut self) {
        self.0.open.fetch_sub(1, Relaxed);
        self.0.free.fetch_add(1, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn zones_that_take_all_they_can_leave_sockets_for_the_next() {
        let free = Arc::new(AtomicUsize::new(512));
        let take_all = || {
            let zone = SocketBudget::new(&free);
            Vec::from_iter(std::iter::from_fn(|| zone.take()))
        };
        let zones = [take_all(), take_all(), take_all()];
        assert_eq!(zones.each_ref().map(Vec::len), [256, 128, 64]);
        drop(zones);
        assert_eq!(free.load(Relaxed), 512);
    }
}
