//! The sockets of one address, and how they are divided among the worker threads.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use socket2::Socket;
use tokio::sync::Notify;

/// One protocol on one address.
pub struct Endpoint {
    pub protocol: Protocol,
    pub addr: SocketAddr,
    /// systemd keeps the socket open after this process has ended.
    pub from_systemd: bool,
    /// Never empty. Only UDP has several, among which the kernel divides the clients.
    pub sockets: Vec<Socket>,
}

#[derive(Debug, Clone, Copy, PartialEq, strum::Display)]
#[strum(serialize_all = "lowercase")]
pub enum Protocol {
    Udp,
    Tcp,
    Tls,
    Https,
}

/// One worker's use of one socket.
pub struct Listener {
    pub protocol: Protocol,
    pub addr: SocketAddr,
    /// The index of its worker thread.
    pub worker: usize,
    pub(super) from_systemd: bool,
    pub(super) socket: Socket,
    /// Another worker waits for this UDP socket. If both did, the kernel would wake both for every
    /// query. So this one reads the socket only when `busy` is notified.
    pub(super) is_backup: bool,
    pub(super) busy: Arc<Notify>,
}

impl Endpoint {
    /// Gives every worker a socket, and every socket a worker. Their numbers can differ if the
    /// sockets came from systemd or from another daemon.
    pub fn listeners(&self, workers: usize) -> impl Iterator<Item = io::Result<Listener>> {
        let count = self.sockets.len();
        let busy = Vec::from_iter(self.sockets.iter().map(|_| Arc::new(Notify::new())));
        (0..workers.max(count)).map(move |index| {
            Ok(Listener {
                protocol: self.protocol,
                addr: self.addr,
                worker: index % workers,
                from_systemd: self.from_systemd,
                socket: self.sockets[index % count].try_clone()?,
                is_backup: index >= count,
                busy: busy[index % count].clone(),
            })
        })
    }
}
