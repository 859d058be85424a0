//! Accepting connections within a bound. At the bound, the one idle longest makes room, so that
//! idle connections, however many, never lock a client out (RFC 7766 6.2.3).

use std::io;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use parking_lot::Mutex;
use socket2::SockRef;
use strum::{IntoStaticStr, VariantArray};
use tokio::net::TcpStream;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use tracing::warn;

use crate::base::counters::Tally;

/// A connection that completes no request for this long is closed.
pub const IDLE_TIMEOUT: Duration = Duration::from_secs(10);
/// The pause after a failed accept. The listener stays readable, so trying again at once would spin.
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);
/// How much the kernel may queue beyond the client's TCP window. Its default is megabytes.
const MAX_UNSENT_LEN: u32 = 32 << 10;
/// The kernel keeps what a client has not taken for this long, after a close as well.
const UNREAD_TIMEOUT: Duration = Duration::from_secs(15);

/// The open connections of one kind.
pub struct Connections {
    /// For metrics.
    pub kind: &'static str,
    pub closed: Tally<Closed>,
    limit: usize,
    limit_per_client: usize,
    open: Mutex<Open>,
}

/// Why we ended a connection, or never took it.
#[derive(Debug, Clone, Copy, PartialEq, VariantArray, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Closed {
    /// To make room, at the limit for all clients.
    Limit,
    /// To make room, at its own client's limit.
    ClientLimit,
    Idle,
    /// It did not read its replies.
    Stalled,
    Handshake,
    AcceptError,
}

#[derive(Default)]
struct Open {
    by_id: HashMap<u64, (IpAddr, Arc<Activity>)>,
    last_id: u64,
}

struct Activity {
    /// The end of the last request, and how many are being worked on.
    state: Mutex<(Instant, usize)>,
    evicted: CancellationToken,
}

/// A connection's row in the table, which is removed when this is dropped.
pub struct Slot {
    table: Arc<Connections>,
    id: u64,
    activity: Arc<Activity>,
}

/// Keeps a connection from counting as idle.
pub struct Busy(Arc<Activity>);

impl Connections {
    pub fn new(kind: &'static str, limit: usize, limit_per_client: usize) -> Arc<Self> {
        Arc::new(Self {
            kind,
            closed: Tally::default(),
            limit,
            limit_per_client,
            open: Mutex::default(),
        })
    }

    pub fn count(&self) -> usize {
        self.open.lock().by_id.len()
    }

    /// Calls `accept` until it gives a connection. It fails only if the listener is beyond use.
    pub async fn accept<T, F>(&self, accept: impl Fn() -> F) -> io::Result<T>
    where
        F: Future<Output = io::Result<T>>,
    {
        loop {
            match accept().await {
                Ok(accepted) => return Ok(accepted),
                Err(error) if is_fatal(&error) => return Err(error),
                Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    warn!(kind = self.kind, %error, "cannot accept a connection");
                    self.closed.count(Closed::AcceptError);
                    self.open.lock().evict(None);
                    tokio::time::sleep(ACCEPT_PAUSE).await;
                }
            }
        }
    }

    /// Adds a connection from `client`. At a limit it closes an idle one, or fails if none is idle.
    pub fn admit(self: &Arc<Self>, client: IpAddr) -> Option<Slot> {
        let mut open = self.open.lock();
        let of_client = || open.by_id.values().filter(|(addr, _)| *addr == client).count();
        if open.by_id.len() >= self.limit_per_client && of_client() >= self.limit_per_client {
            self.closed.count(Closed::ClientLimit);
            open.evict(Some(client))?;
        } else if open.by_id.len() >= self.limit {
            self.closed.count(Closed::Limit);
            open.evict(None)?;
        }
        let activity = Arc::new(Activity {
            state: Mutex::new((Instant::now(), 0)),
            evicted: CancellationToken::new(),
        });
        open.last_id += 1;
        let id = open.last_id;
        open.by_id.insert(id, (client, activity.clone()));
        Some(Slot { table: self.clone(), id, activity })
    }
}

/// Sends replies at once, and lets a client that does not read pin little of the kernel's memory.
pub fn prepare(tcp: &TcpStream) {
    // Sandboxes that emulate Linux may lack an option, and a connection works without it.
    let socket = SockRef::from(tcp);
    socket.set_tcp_nodelay(true).ok();
    socket.set_tcp_notsent_lowat(MAX_UNSENT_LEN).ok();
    socket.set_tcp_user_timeout(Some(UNREAD_TIMEOUT)).ok();
}

/// Whether `error` means that a listening socket will never work again.
pub fn is_fatal(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::EBADF | libc::ENOTSOCK | libc::EFAULT | libc::EINVAL))
}

impl Open {
    fn evict(&mut self, only: Option<IpAddr>) -> Option<()> {
        let candidates =
            self.by_id.iter().filter(|(_, (addr, _))| only.is_none_or(|only| only == *addr));
        let idle = candidates.filter_map(|(&id, (_, activity))| Some((activity.idle_since()?, id)));
        let (_, id) = idle.min()?;
        self.by_id.remove(&id)?.1.evicted.cancel();
        Some(())
    }
}

impl Activity {
    fn idle_since(&self) -> Option<Instant> {
        let (since, busy) = *self.state.lock();
        (busy == 0).then_some(since)
    }
}

impl Slot {
    /// Runs `work` until it ends, or until the connection has idled too long or must make room.
    pub async fn run(&self, work: impl Future) {
        let idled = async {
            loop {
                let since = self.activity.idle_since().unwrap_or_else(Instant::now);
                if since.elapsed() >= IDLE_TIMEOUT {
                    return self.count(Closed::Idle);
                }
                tokio::time::sleep_until(since + IDLE_TIMEOUT).await;
            }
        };
        tokio::select! {
            biased;
            _ = work => {}
            () = self.activity.evicted.cancelled() => {}
            () = idled => {}
        }
    }

    /// Marks a request as being worked on. Call it only once the whole request has arrived, so that
    /// a client cannot keep a connection by sending a byte now and then.
    pub fn busy(&self) -> Busy {
        self.activity.state.lock().1 += 1;
        Busy(self.activity.clone())
    }

    pub fn count(&self, reason: Closed) {
        self.table.closed.count(reason);
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        self.table.open.lock().by_id.remove(&self.id);
    }
}

impl Drop for Busy {
    fn drop(&mut self) {
        let mut state = self.0.state.lock();
        *state = (Instant::now(), state.1 - 1);
    }
}

#[cfg(test)]
mod tests {
    use std::future::pending;

    use super::*;

    const ONE: IpAddr = IpAddr::V4(std::net::Ipv4Addr::new(192, 0, 2, 1));
    const TWO: IpAddr = IpAddr::V4(std::net::Ipv4Addr::new(192, 0, 2, 2));

    fn is_evicted(slot: &Slot) -> bool {
        slot.activity.evicted.is_cancelled()
    }

    #[tokio::test(start_paused = true)]
    async fn a_client_at_its_limit_displaces_only_itself() {
        let table = Connections::new("test", 8, 2);
        let [other, first, second] = [TWO, ONE, ONE].map(|client| table.admit(client).unwrap());
        tokio::time::advance(Duration::from_secs(1)).await;
        drop(first.busy());
        let _third = table.admit(ONE).unwrap();
        assert_eq!([&other, &first, &second].map(is_evicted), [false, false, true]);
        assert_eq!((table.count(), table.closed.get(Closed::ClientLimit)), (3, 1));
    }

    #[tokio::test(start_paused = true)]
    async fn busy_connections_are_never_displaced() {
        let table = Connections::new("test", 1, 1);
        let first = table.admit(ONE).unwrap();
        let busy = first.busy();
        assert!(table.admit(TWO).is_none());
        drop(busy);
        assert!(table.admit(TWO).is_some() && is_evicted(&first));
    }

    #[tokio::test(start_paused = true)]
    async fn idleness_counts_from_the_end_of_the_last_request() {
        let table = Connections::new("test", 1, 1);
        let (slot, began) = (table.admit(ONE).unwrap(), Instant::now());
        slot.run(async {
            let busy = slot.busy();
            tokio::time::sleep(Duration::from_secs(25)).await;
            drop(busy);
            pending::<()>().await
        })
        .await;
        assert_eq!(began.elapsed(), Duration::from_secs(25) + IDLE_TIMEOUT);
        assert_eq!(table.closed.get(Closed::Idle), 1);
    }
}
