//! Takes queries from clients over UDP, TCP, TLS and HTTPS, and passes each to the resolver.
//!
//! The daemon gets the sockets from [`bind`], and runs [`serve`] for each on a worker thread. UDP
//! is handled in `udp`. Connections are accepted here, and then read by `stream` or `https`.

mod access;
mod backlog;
mod connection;
mod https;
mod listener;
mod presence;
mod shared;
mod sockets;
mod stream;
mod throttle;
mod udp;

use std::io;
use std::sync::Arc;

use tokio::net::{TcpListener, TcpStream};
use tracing::debug;

use crate::base::accept::{self, Closed};
use connection::Connection;
use shared::ListenerGroup;

pub use access::Access;
pub use listener::{Endpoint, Listener, Protocol};
pub use presence::is_missing;
pub use shared::ListenState;
pub use sockets::{bind, bind_tcp};

/// Takes queries on `listener` until its group in `shared` is closed.
pub async fn serve(shared: Arc<ListenState>, listener: Listener) -> io::Result<()> {
    let group = if listener.from_systemd { &shared.systemd } else { &shared.own };
    let _task = group.tasks.token();
    if listener.protocol == Protocol::Udp {
        return udp::serve(&shared, listener, &group.closing).await;
    }
    group.closing.run_until_cancelled(accept(&shared, listener, group)).await.unwrap_or(Ok(()))
}

async fn accept(
    shared: &Arc<ListenState>,
    listener: Listener,
    group: &ListenerGroup,
) -> io::Result<()> {
    let (protocol, listener) = (listener.protocol, TcpListener::from_std(listener.socket.into())?);
    loop {
        let (tcp, addr) = shared.clients.accept(|| listener.accept()).await?;
        let allowed = shared.access.load().stream_client(addr).allowed;
        if !allowed {
            shared.log_stranger(addr, shared.resolver.clock.now());
        }
        let table = if allowed { &shared.clients } else { &shared.strangers };
        if let Some(slot) = table.admit(addr.ip().to_canonical()) {
            let connection =
                Arc::new(Connection { shared: shared.clone(), addr, slot, group: group.clone() });
            group.tasks.spawn(async move {
                connection.slot.run(serve_tcp(&connection, tcp, protocol)).await;
            });
        }
        // A connection that was displaced must close before its descriptor is needed.
        tokio::task::yield_now().await;
    }
}

async fn serve_tcp(connection: &Arc<Connection>, tcp: TcpStream, protocol: Protocol) -> Option<()> {
    accept::prepare(&tcp);
    match protocol {
        Protocol::Tcp => stream::serve(connection, tcp).await,
        // Boxed, so that a plain connection does not pay for the size of a TLS session.
        _ => Box::pin(serve_tls(connection, tcp, protocol)).await,
    }
}

async fn serve_tls(connection: &Arc<Connection>, tcp: TcpStream, protocol: Protocol) -> Option<()> {
    let [dot, doh] = connection.shared.access.load().tls.clone()?;
    let acceptor = if protocol == Protocol::Tls { dot } else { doh };
    let tls = acceptor.accept(tcp).await.inspect_err(|error| {
        connection.slot.count(Closed::Handshake);
        debug!(client = %connection.addr, %error, "TLS handshake failed");
    });
    match protocol {
        Protocol::Tls => stream::serve(connection, tls.ok()?).await,
        _ => https::serve(connection, tls.ok()?).await,
    }
}
