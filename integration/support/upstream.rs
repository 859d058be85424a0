//! An upstream on every transport, which answers as its test scripts it.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use bytes::Bytes;
use hickory_proto::op::Message;
use hickory_proto::rr::Record;
use hickory_proto::rr::RecordType::A;
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::server::conn::http2;
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo};
use parking_lot::Mutex;
use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream, UdpSocket};
use tokio::sync::Notify;
use tokio::task::JoinSet;

use super::certificates::TRUSTED;
use super::client::{Endpoint, Listeners, Transport, frame};
use super::message::{answer, record};
use super::runner::RUNTIME;

/// What [`Upstream::with_ttl`] gives for every name.
pub const ADDRESS: &str = "192.0.2.1";

/// It stops when dropped.
pub struct Upstream {
    pub listeners: Listeners,
    server: Arc<Server>,
    _tasks: JoinSet<io::Result<()>>,
}

/// One query, as it arrived.
#[derive(Debug, Clone)]
pub struct Asked {
    pub query: Message,
    pub from: SocketAddr,
    pub transport: Transport,
}

impl Asked {
    pub fn name(&self) -> String {
        self.query.queries[0].name.to_ascii()
    }

    /// The reply on the wire.
    pub fn answer(&self, records: impl IntoIterator<Item = Record>) -> Vec<u8> {
        answer(&self.query, records).to_vec().unwrap()
    }
}

impl Upstream {
    /// Every name has [`ADDRESS`], but those that begin with `silent` are never answered.
    pub fn with_ttl(ttl: u32) -> Self {
        Self::scripted(move |asked| {
            let (name, wanted) = (asked.name(), asked.query.queries[0].query_type == A);
            let address = wanted.then(|| record(&format!("{name} {ttl} A {ADDRESS}")));
            (!name.starts_with("silent")).then(|| asked.answer(address))
        })
    }

    /// `script` gives the messages to send back: none, one or several. Over TCP or TLS, an empty
    /// one closes the connection.
    pub fn scripted<R>(script: impl Fn(&Asked) -> R + Send + Sync + 'static) -> Self
    where
        R: IntoIterator<Item = Vec<u8>>,
    {
        Self::scripted_on(Listeners::free(), script)
    }

    pub fn scripted_on<R>(
        on: Listeners,
        script: impl Fn(&Asked) -> R + Send + Sync + 'static,
    ) -> Self
    where
        R: IntoIterator<Item = Vec<u8>>,
    {
        let server = Arc::new(Server {
            script: Box::new(move |asked| Vec::from_iter(script(asked))),
            asked: Mutex::default(),
            silent: false.into(),
            mutual_tls: false.into(),
            queries_per_connection: usize::MAX.into(),
        });
        let mut tasks = JoinSet::new();
        RUNTIME.block_on(async {
            let udp = UdpSocket::bind(on.dns).await.unwrap();
            SockRef::from(&udp).set_recv_buffer_size(4 << 20).unwrap();
            tasks.spawn(server.clone().serve_udp(udp));
            for transport in Transport::STREAMS {
                let listener = TcpListener::bind(on.over(transport).addr).await.unwrap();
                tasks.spawn(server.clone().accept(listener, transport));
            }
        });
        Self { listeners: on, server, _tasks: tasks }
    }

    pub fn over(&self, transport: Transport) -> Endpoint {
        self.listeners.over(transport)
    }

    /// While it is silent, queries are noted and dropped.
    pub fn set_silent(&self, silent: bool) {
        self.server.silent.store(silent, Relaxed);
    }

    pub fn require_client_certificates(&self) {
        self.server.mutual_tls.store(true, Relaxed);
    }

    pub fn close_connections_after(&self, queries: usize) {
        self.server.queries_per_connection.store(queries, Relaxed);
    }

    /// Every query so far, but for the resolver's health probes.
    pub fn asked(&self) -> Vec<Asked> {
        self.server.asked.lock().clone()
    }
}

impl From<&Upstream> for Endpoint {
    fn from(upstream: &Upstream) -> Self {
        upstream.over(Transport::Udp)
    }
}

type Script = dyn Fn(&Asked) -> Vec<Vec<u8>> + Send + Sync;

struct Server {
    script: Box<Script>,
    asked: Mutex<Vec<Asked>>,
    silent: AtomicBool,
    mutual_tls: AtomicBool,
    queries_per_connection: AtomicUsize,
}

impl Server {
    fn replies(&self, query: &[u8], from: SocketAddr, transport: Transport) -> Vec<Vec<u8>> {
        let asked = Asked { query: Message::from_vec(query).unwrap(), from, transport };
        if !asked.name().starts_with("holdfast-probe") {
            self.asked.lock().push(asked.clone());
        }
        if self.silent.load(Relaxed) { Vec::new() } else { (self.script)(&asked) }
    }

    async fn serve_udp(self: Arc<Self>, socket: UdpSocket) -> io::Result<()> {
        let mut query = [0; 512];
        loop {
            let (len, from) = socket.recv_from(&mut query).await?;
            for reply in self.replies(&query[..len], from, Transport::Udp) {
                socket.send_to(&reply, from).await?;
            }
        }
    }

    async fn accept(self: Arc<Self>, on: TcpListener, transport: Transport) -> io::Result<()> {
        let mut connections = JoinSet::new();
        loop {
            connections.spawn(self.clone().converse(on.accept().await?.0, transport));
        }
    }

    async fn converse(self: Arc<Self>, tcp: TcpStream, transport: Transport) -> io::Result<()> {
        tcp.set_nodelay(true)?;
        let from = tcp.peer_addr()?;
        match transport {
            Transport::Https => self.serve_https(tcp, from).await,
            Transport::Tls => {
                let tls = TRUSTED.server("dot", self.mutual_tls.load(Relaxed)).accept(tcp).await?;
                self.serve_stream(tls, from, transport).await
            }
            _ => self.serve_stream(tcp, from, transport).await,
        }
    }

    async fn serve_stream(
        &self,
        mut stream: impl AsyncRead + AsyncWrite + Unpin,
        from: SocketAddr,
        transport: Transport,
    ) -> io::Result<()> {
        for _ in 0..self.queries_per_connection.load(Relaxed) {
            let mut query = vec![0; stream.read_u16().await?.into()];
            stream.read_exact(&mut query).await?;
            for reply in self.replies(&query, from, transport) {
                if reply.is_empty() {
                    return Ok(());
                }
                stream.write_all(&frame(&reply)).await?;
            }
            stream.flush().await?;
        }
        Ok(())
    }

    async fn serve_https(self: Arc<Self>, tcp: TcpStream, from: SocketAddr) -> io::Result<()> {
        let tls = TRUSTED.server("h2", self.mutual_tls.load(Relaxed)).accept(tcp).await?;
        let (taken, spent) = (AtomicUsize::new(0), Notify::new());
        let service = service_fn(|request| {
            if taken.fetch_add(1, Relaxed) + 1 == self.queries_per_connection.load(Relaxed) {
                spent.notify_one();
            }
            self.clone().respond(request, from)
        });
        let builder = http2::Builder::new(TokioExecutor::new());
        let mut http = std::pin::pin!(builder.serve_connection(TokioIo::new(tls), service));
        tokio::select! {
            ended = &mut http => return ended.map_err(io::Error::other),
            () = spent.notified() => http.as_mut().graceful_shutdown(),
        }
        http.await.map_err(io::Error::other)
    }

    async fn respond(
        self: Arc<Self>,
        request: hyper::Request<Incoming>,
        from: SocketAddr,
    ) -> hyper::Result<hyper::Response<Full<Bytes>>> {
        let query = request.collect().await?.to_bytes();
        let Some(reply) = self.replies(&query, from, Transport::Https).pop() else {
            return std::future::pending().await;
        };
        let response = hyper::Response::builder().header("content-type", "application/dns-message");
        Ok(response.body(reply.into()).unwrap())
    }
}
