//! Replaces a running daemon (the predecessor) with a new one (the successor), and loses no query.
//!
//! The two talk over the control socket:
//!
//! 1. The successor sends `Request::TakeOver`.
//! 2. The predecessor stops saving and taking commands. It passes a copy of its cache and then all
//!    its listening sockets, each as a descriptor with one byte. An [`Offer`] follows as a line.
//! 3. The successor loads the cache, starts its workers, and sends one byte. Until then the
//!    predecessor answers the queries.
//! 4. The predecessor sends `Line::End`, and stops reading the sockets.
//!
//! The sockets are never closed, so each query is read by one daemon or the other. If the successor
//! fails before step 3, the predecessor carries on as before. The two may be different releases, so
//! these steps must stay as they are.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, ErrorKind, IoSlice, Read, Seek, Write};
use std::net::IpAddr;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::socket::{ControlMessage, MsgFlags, getsockopt, sendmsg, sockopt};
use serde::{Deserialize, Serialize};
use socket2::Socket;
use tokio::task::spawn_blocking;
use tokio_util::sync::CancellationToken;
use tracing::{info, warn};

use super::follow::LastGood;
use super::running::{Daemon, Sockets};
use crate::admin::protocol::{Line, ReplyWriter, Request};
use crate::answer::Resolver;
use crate::base::clock::Time;
use crate::base::sys;
use crate::cache::state_file::Stamp;

/// How long each side waits for the other, which may be writing or loading a large cache.
const TIMEOUT: Duration = Duration::from_secs(60);
/// How often a successor asks, if each daemon that it asks exits without a reply.
const ATTEMPTS: usize = 3;

/// What the predecessor passes besides descriptors.
#[derive(Serialize, Deserialize)]
struct Offer {
    /// The inode of its network namespace. A socket is of no use in another one.
    network: Option<u64>,
    /// Each address, with the microseconds that its veto has left.
    vetoes: Vec<(IpAddr, i64)>,
    last_good: Option<LastGood>,
}

/// The running daemon, as its successor sees it.
pub struct Predecessor {
    pub sockets: Vec<Socket>,
    cache: File,
    offer: Offer,
    stream: UnixStream,
}

impl Predecessor {
    /// Steps 1 and 2. Gives `None` if no daemon is listening on the control socket at `path`.
    pub fn ask(path: &Path) -> anyhow::Result<Option<Self>> {
        let context = || format!("cannot take over from the daemon on {}", path.display());
        for _ in 0..ATTEMPTS {
            let asked = UnixStream::connect(path).map_err(Into::into).and_then(Self::receive);
            let cause = asked.as_ref().err().and_then(|error| error.downcast_ref::<io::Error>());
            match cause.map(io::Error::kind) {
                Some(ErrorKind::NotFound | ErrorKind::ConnectionRefused) => return Ok(None),
                // It was stopping. By now it has saved its state file and freed its ports.
                Some(
                    ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset | ErrorKind::BrokenPipe,
                ) => {}
                _ => return asked.map(Some).with_context(context),
            }
        }
        bail!("{}: it closes the connection", context())
    }

    fn receive(stream: UnixStream) -> anyhow::Result<Self> {
        stream.set_read_timeout(Some(TIMEOUT))?;
        (&stream)
            .write_all(format!("{}\n", serde_json::to_string(&Request::TakeOver)?).as_bytes())?;
        let mut descriptors = Vec::new();
        let mut line = loop {
            match sys::receive_descriptor(&stream)? {
                (_, Some(descriptor)) => descriptors.push(descriptor),
                (first_of_line, None) => break vec![first_of_line],
            }
        };
        BufReader::new(&stream).read_until(b'\n', &mut line)?;
        let mut descriptors = descriptors.into_iter();
        let (offer, cache): (Offer, _) = match (serde_json::from_slice(&line)?, descriptors.next())
        {
            (Line::Item(offer), Some(cache)) => (offer, cache.into()),
            // Release 0.1.0 does not know the request, and says so in the words of its JSON reader.
            (Line::Error(error), _) if error.contains("unknown variant") => {
                bail!("it is a release that cannot be taken over; stop it first")
            }
            (Line::Error(error), _) => bail!(error),
            _ => bail!("it passed nothing"),
        };
        let networks = offer.network.zip(network_namespace());
        ensure!(
            networks.is_none_or(|(its, ours)| its == ours),
            "it is in another network namespace"
        );
        Ok(Self { sockets: descriptors.map(Socket::from).collect(), cache, offer, stream })
    }

    pub fn last_good(&self) -> Option<LastGood> {
        self.offer.last_good.clone()
    }

    /// Gives `resolver` the predecessor's entries and vetoes.
    pub fn copy_to(&self, resolver: &Resolver) -> anyhow::Result<()> {
        let now = resolver.clock.now();
        let loaded = resolver.restore(&self.cache, Stamp::of_host(now));
        let loaded = loaded.context("cannot load the cache of the running daemon")?;
        for &(address, left) in &self.offer.vetoes {
            resolver.vetoes.add(address, Time(now.0.saturating_add(left)), now);
        }
        info!(entries = loaded.entries, "took over the cache of the running daemon");
        Ok(())
    }

    /// Steps 3 and 4. A predecessor that has exited is no obstacle, but one that gave up waiting
    /// is still using the sockets and the state file.
    pub fn release(self) -> anyhow::Result<()> {
        (&self.stream).write_all(b"\n").ok();
        let mut line = String::new();
        BufReader::new(&self.stream).read_line(&mut line).ok();
        match serde_json::from_str(&line) {
            Ok(Line::<()>::Error(error)) => {
                bail!("the running daemon ended the take-over: {error}")
            }
            _ => Ok(()),
        }
    }
}

impl Daemon {
    /// The predecessor's side. Returns whether the successor now has the sockets and the state file.
    pub async fn hand_over(
        self: &Arc<Self>,
        successor: UnixStream,
        sockets: &Sockets,
        stop: &CancellationToken,
    ) -> bool {
        let successor = Arc::new(successor);
        let handed_over = async {
            let (daemon, stream, sockets) = (self.clone(), successor.clone(), duplicate(sockets)?);
            spawn_blocking(move || daemon.offer(&stream, sockets)).await??;
            let stream = successor.clone();
            let ready = spawn_blocking(move || (&*stream).read_exact(&mut [0]));
            // The successor has all that it needs, so a stop need not wait for it.
            match stop.run_until_cancelled(ready).await {
                Some(ready) => ready?.context("the new daemon did not get ready"),
                None => Ok(()),
            }
        };
        let result: anyhow::Result<()> = handed_over.await;
        let line = match &result {
            Ok(()) => Line::<()>::End,
            Err(error) => {
                warn!("a take-over failed, and this daemon carries on: {error:#}");
                self.state.iter().for_each(|state| state.set_suspended(false));
                Line::Error(format!("{error:#}"))
            }
        };
        // A successor that has stopped reading must not block the main thread.
        successor.set_nonblocking(true).and_then(|()| ReplyWriter(&*successor).line(&line)).ok();
        result.is_ok()
    }

    fn offer(&self, successor: &UnixStream, sockets: Vec<OwnedFd>) -> anyhow::Result<()> {
        // The daemon's group may use commands, but may not listen on its ports.
        let user = getsockopt(successor, sockopt::PeerCredentials)?.uid();
        ensure!(
            [0, nix::unistd::geteuid().as_raw()].contains(&user),
            "only root and the daemon's own user may take over"
        );
        successor.set_read_timeout(Some(TIMEOUT))?;
        self.state.iter().for_each(|state| state.set_suspended(true));

        let now = self.resolver.clock.now();
        let mut cache = File::from(memfd_create("holdfast-cache", MFdFlags::MFD_CLOEXEC)?);
        self.resolver.save(&mut cache, Stamp::of_host(now))?;
        cache.rewind()?;
        for descriptor in std::iter::once(cache.into()).chain(sockets) {
            let rights = [ControlMessage::ScmRights(&[descriptor.as_raw_fd()])];
            sendmsg::<()>(
                successor.as_raw_fd(),
                &[IoSlice::new(b" ")],
                &rights,
                MsgFlags::empty(),
                None,
            )?;
        }
        let vetoes = self.resolver.vetoes.list(now).into_iter();
        let vetoes = vetoes.map(|(address, until)| (address, until.0 - now.0)).collect();
        let last_good = Some(self.follower.last_good().borrow().clone());
        ReplyWriter(successor).item(Offer { network: network_namespace(), vetoes, last_good })
    }
}

fn duplicate(sockets: &Sockets) -> io::Result<Vec<OwnedFd>> {
    let dns = sockets.dns.iter().flat_map(|endpoint| &endpoint.sockets).map(AsFd::as_fd);
    let all = dns
        .chain(sockets.metrics.iter().map(AsFd::as_fd))
        .chain(sockets.control.iter().map(AsFd::as_fd));
    all.map(|socket| socket.try_clone_to_owned()).collect()
}

fn network_namespace() -> Option<u64> {
    fs::metadata("/proc/self/ns/net").ok().map(|namespace| namespace.ino())
}
