//! The way from the resolver to a server of the cluster, which a test can cut.
//!
//! The shared `Relay` will not do, because it connects from a thread outside the test's namespace.

use std::future::pending;
use std::net::{SocketAddr, TcpListener};
use std::{io, thread};

use tokio::net::TcpStream;
use tokio::sync::watch;

use crate::support::free_addr;

/// It stops when dropped.
pub struct Route {
    pub addr: SocketAddr,
    /// The acceptor and each open connection have a receiver.
    state: watch::Sender<State>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum State {
    Open,
    Closed,
    /// Connections stay open, and nothing passes.
    Stalled,
}

impl Route {
    pub fn to(server: SocketAddr) -> Self {
        let (addr, (state, changes)) = (free_addr(), watch::channel(State::Open));
        let listener = TcpListener::bind(addr).unwrap();
        listener.set_nonblocking(true).unwrap();
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        thread::spawn(move || runtime.block_on(accept(listener, server, changes)));
        Self { addr, state }
    }

    /// This cuts the connections that are open now, even if the new state is `Open`.
    pub fn set(&self, state: State) {
        self.state.send_replace(state);
    }

    pub fn open_connections(&self) -> usize {
        self.state.receiver_count() - 1
    }
}

async fn accept(
    on: TcpListener,
    server: SocketAddr,
    mut state: watch::Receiver<State>,
) -> io::Result<()> {
    let listener = tokio::net::TcpListener::from_std(on)?;
    loop {
        tokio::select! {
            biased;
            changed = state.changed() => changed.map_err(io::Error::other)?,
            accepted = listener.accept() => drop(tokio::spawn(pass(accepted?.0, server, state.clone()))),
        }
    }
}

async fn pass(
    mut client: TcpStream,
    server: SocketAddr,
    mut state: watch::Receiver<State>,
) -> io::Result<()> {
    let mut server = TcpStream::connect(server).await?;
    client.set_nodelay(true).and(server.set_nodelay(true))?;
    if *state.borrow() == State::Open {
        tokio::select! {
            biased;
            _ = state.changed() => {}
            ended = tokio::io::copy_bidirectional(&mut client, &mut server) => return ended.map(drop),
        }
    }
    let is_stalled = *state.borrow() == State::Stalled;
    if is_stalled { pending().await } else { Ok(()) }
}
