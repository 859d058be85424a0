//! A TCP relay that sees what passes through it, and breaks connections on request.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio_rustls::TlsAcceptor;
use tokio_util::task::AbortOnDropHandle;

use super::ports::free_addr;
use super::runner::RUNTIME;

/// It stops when dropped.
pub struct Relay {
    pub addr: SocketAddr,
    shared: Arc<Shared>,
    _task: AbortOnDropHandle<io::Result<()>>,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Fault {
    Close,
    /// The connection stays open, and nothing more passes.
    Stall,
    /// As when the server has restarted: nothing shows until the client writes, and gets a reset.
    HalfOpen,
}

impl Relay {
    pub fn to(server: SocketAddr) -> Self {
        Self::start(server, None)
    }

    /// Takes TLS, and passes on plain text.
    pub fn decrypting(server: SocketAddr, tls: TlsAcceptor) -> Self {
        Self::start(server, Some(tls))
    }

    /// Affects the connections that are open now.
    pub fn inflict(&self, fault: Fault) {
        self.shared.faults.send_replace(fault);
    }

    /// Affects those to come as well.
    pub fn inflict_for_good(&self, fault: Fault) {
        *self.shared.lasting_fault.lock() = Some(fault);
        self.inflict(fault);
    }

    pub fn open_connections(&self) -> usize {
        self.shared.faults.receiver_count()
    }

    /// All that clients have sent.
    pub fn sent(&self) -> String {
        String::from_utf8_lossy(&self.shared.sent.lock()).into_owned()
    }

    fn start(server: SocketAddr, tls: Option<TlsAcceptor>) -> Self {
        let shared = Arc::new(Shared {
            server,
            tls,
            faults: watch::Sender::new(Fault::Close),
            lasting_fault: Mutex::default(),
            sent: Mutex::default(),
        });
        let addr = free_addr();
        let listener = RUNTIME.block_on(TcpListener::bind(addr)).unwrap();
        let task = AbortOnDropHandle::new(RUNTIME.spawn(shared.clone().accept(listener)));
        Self { addr, shared, _task: task }
    }
}

struct Shared {
    server: SocketAddr,
    tls: Option<TlsAcceptor>,
    /// Each open connection has a receiver.
    faults: watch::Sender<Fault>,
    lasting_fault: Mutex<Option<Fault>>,
    sent: Mutex<Vec<u8>>,
}

impl Shared {
    async fn accept(self: Arc<Self>, listener: TcpListener) -> io::Result<()> {
        let mut connections = JoinSet::new();
        loop {
            connections.spawn(self.clone().serve(listener.accept().await?.0));
        }
    }

    async fn serve(self: Arc<Self>, mut client: TcpStream) -> io::Result<()> {
        client.set_nodelay(true)?;
        let mut faults = self.faults.subscribe();
        if self.lasting_fault.lock().is_some() {
            faults.mark_changed();
        }
        let passing = async {
            match &self.tls {
                Some(tls) => self.pass(tls.accept(&mut client).await?).await,
                None => self.pass(&mut client).await,
            }
        };
        tokio::select! {
            biased;
            _ = faults.changed() => {}
            ended = passing => return ended,
        }
        let fault = *faults.borrow();
        match fault {
            Fault::Close => Ok(()),
            Fault::Stall => tokio::io::copy(&mut client, &mut tokio::io::sink()).await.map(drop),
            Fault::HalfOpen => {
                client.read_u8().await?;
                SockRef::from(&client).set_linger(Some(Duration::ZERO))
            }
        }
    }

    async fn pass(&self, client: impl AsyncRead + AsyncWrite) -> io::Result<()> {
        let (mut from_server, mut to_server) = TcpStream::connect(self.server).await?.into_split();
        to_server.as_ref().set_nodelay(true)?;
        let (mut from_client, mut to_client) = tokio::io::split(client);
        let forward = async {
            let mut chunk = [0; 4096];
            while let len @ 1.. = from_client.read(&mut chunk).await? {
                self.sent.lock().extend(&chunk[..len]);
                to_server.write_all(&chunk[..len]).await?;
            }
            Ok(())
        };
        tokio::select! {
            ended = forward => ended,
            ended = tokio::io::copy(&mut from_server, &mut to_client) => ended.map(drop),
        }
    }
}
