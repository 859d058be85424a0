//! A DNS client for every transport. It never asks twice, so a lost query fails its test.

use std::fmt;
use std::io::{self, Read, Write};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpStream, UdpSocket};
use std::sync::mpsc;

use bytes::Bytes;
use hickory_proto::op::Message;
use hickory_proto::rr::RecordType;
use http_body_util::{BodyExt, Full};
use hyper::client::conn::http2;
use hyper_util::rt::{TokioExecutor, TokioIo};
use rustls::{ClientConnection, StreamOwned};
use tokio_rustls::TlsConnector;

use super::certificates::{Certificates, SERVER_NAME, TRUSTED};
use super::message::{Reply, query};
use super::ports::free_addr;
use super::runner::RUNTIME;
use super::wait::PATIENCE;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Transport {
    Udp,
    Tcp,
    Tls,
    Https,
}

impl Transport {
    pub const ALL: [Self; 4] = [Self::Udp, Self::Tcp, Self::Tls, Self::Https];
    pub const STREAMS: [Self; 3] = [Self::Tcp, Self::Tls, Self::Https];
    pub const ENCRYPTED: [Self; 2] = [Self::Tls, Self::Https];

    pub fn at(self, addr: SocketAddr) -> Endpoint {
        Endpoint { transport: self, addr }
    }
}

/// Where a server takes each transport.
#[derive(Debug, Clone, Copy)]
pub struct Listeners {
    /// UDP and TCP.
    pub dns: SocketAddr,
    pub tls: SocketAddr,
    pub https: SocketAddr,
}

impl Listeners {
    pub fn free() -> Self {
        Self { dns: free_addr(), tls: free_addr(), https: free_addr() }
    }

    pub fn over(&self, transport: Transport) -> Endpoint {
        transport.at(match transport {
            Transport::Udp | Transport::Tcp => self.dns,
            Transport::Tls => self.tls,
            Transport::Https => self.https,
        })
    }
}

/// One way to a server. It displays as an upstream is configured.
#[derive(Debug, Clone, Copy)]
pub struct Endpoint {
    pub transport: Transport,
    pub addr: SocketAddr,
}

impl Endpoint {
    #[track_caller]
    pub fn ask(self, name: &str, kind: RecordType) -> Reply {
        self.connect().ask(name, kind)
    }

    #[track_caller]
    pub fn connect(self) -> Connection {
        self.connect_trusting(&TRUSTED).unwrap()
    }

    pub fn connect_trusting(self, certificates: &Certificates) -> io::Result<Connection> {
        Ok(Connection(match self.transport {
            Transport::Udp => {
                let local: IpAddr = match self.addr {
                    SocketAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
                    SocketAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
                };
                return Ok(Connection::udp(local, self.addr));
            }
            Transport::Tcp => Link::Stream(Box::new(self.tcp()?)),
            Transport::Tls => Link::Stream(self.tls(certificates, "dot")?),
            Transport::Https => RUNTIME.block_on(async {
                let tcp = tokio::net::TcpStream::connect(self.addr).await?;
                tcp.set_nodelay(true)?;
                let name = SERVER_NAME.try_into().unwrap();
                let tls = TlsConnector::from(certificates.client("h2")).connect(name, tcp).await?;
                let handshake = http2::handshake(TokioExecutor::new(), TokioIo::new(tls)).await;
                let (sender, driver) = handshake.map_err(io::Error::other)?;
                tokio::spawn(driver);
                io::Result::Ok(Link::Https(sender, mpsc::channel()))
            })?,
        }))
    }

    /// A bare connection, whatever the transport.
    pub fn tcp(self) -> io::Result<TcpStream> {
        let tcp = TcpStream::connect(self.addr)?;
        tcp.set_nodelay(true)?;
        tcp.set_read_timeout(Some(PATIENCE))?;
        tcp.set_write_timeout(Some(PATIENCE))?;
        Ok(tcp)
    }

    /// A connection past any handshake, for a test to write its own bytes on. HTTPS is HTTP/1.1.
    pub fn stream(self) -> Box<dyn Stream> {
        match self.transport {
            Transport::Udp | Transport::Tcp => Box::new(self.tcp().unwrap()),
            Transport::Tls => self.tls(&TRUSTED, "dot").unwrap(),
            Transport::Https => self.tls(&TRUSTED, "http/1.1").unwrap(),
        }
    }

    fn tls(self, certificates: &Certificates, alpn: &str) -> io::Result<Box<dyn Stream>> {
        let (mut tcp, name) = (self.tcp()?, SERVER_NAME.try_into().unwrap());
        let mut tls = ClientConnection::new(certificates.client(alpn), name).unwrap();
        tls.complete_io(&mut tcp)?;
        Ok(Box::new(StreamOwned::new(tls, tcp)))
    }
}

impl From<SocketAddr> for Endpoint {
    fn from(addr: SocketAddr) -> Self {
        Transport::Udp.at(addr)
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let addr = self.addr;
        match self.transport {
            Transport::Udp => write!(f, "{addr}"),
            Transport::Tcp => write!(f, "tcp://{addr}"),
            Transport::Tls => write!(f, "tls://{addr}#{SERVER_NAME}"),
            Transport::Https => write!(f, "https://{addr}/dns-query#{SERVER_NAME}"),
        }
    }
}

/// Takes any number of queries before the first reply is read.
pub struct Connection(Link);

enum Link {
    Datagram(UdpSocket),
    Stream(Box<dyn Stream>),
    Https(http2::SendRequest<Full<Bytes>>, Channel<hyper::Result<Bytes>>),
}

type Channel<T> = (mpsc::Sender<T>, mpsc::Receiver<T>);

pub trait Stream: Read + Write + Send {}
impl<T: Read + Write + Send> Stream for T {}

impl Connection {
    /// It is connected, so it hears only replies that come from `server`.
    pub fn udp(local: IpAddr, server: SocketAddr) -> Self {
        let socket = UdpSocket::bind((local, 0)).unwrap();
        socket.connect(server).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        Self(Link::Datagram(socket))
    }

    pub fn stream(stream: impl Read + Write + Send + 'static) -> Self {
        Self(Link::Stream(Box::new(stream)))
    }

    #[track_caller]
    pub fn ask(&mut self, name: &str, kind: RecordType) -> Reply {
        self.exchange(&query(name, kind))
    }

    #[track_caller]
    pub fn exchange(&mut self, query: &Message) -> Reply {
        self.send(query);
        let reply = self.receive();
        assert_eq!((reply.id, &reply.queries), (query.id, &query.queries));
        reply
    }

    #[track_caller]
    pub fn send(&mut self, query: &Message) {
        self.send_bytes(&query.to_vec().unwrap()).unwrap();
    }

    #[track_caller]
    pub fn receive(&mut self) -> Reply {
        Reply::read(&self.receive_bytes().unwrap())
    }

    pub fn send_bytes(&mut self, message: &[u8]) -> io::Result<()> {
        match &mut self.0 {
            Link::Datagram(socket) => socket.send(message).map(drop),
            Link::Stream(stream) => stream.write_all(&frame(message)),
            Link::Https(sender, (replies, _)) => {
                let post = hyper::Request::post(format!("https://{SERVER_NAME}/dns-query"))
                    .header("content-type", "application/dns-message")
                    .body(message.to_vec().into());
                let (response, replies) = (sender.send_request(post.unwrap()), replies.clone());
                let body = async { Ok(response.await?.collect().await?.to_bytes()) };
                RUNTIME.spawn(async move { replies.send(body.await).ok() });
                Ok(())
            }
        }
    }

    pub fn receive_bytes(&mut self) -> io::Result<Vec<u8>> {
        match &mut self.0 {
            Link::Datagram(socket) => {
                let mut message = vec![0; 1 << 16];
                socket.recv(&mut message).map(|len| message[..len].to_vec())
            }
            Link::Stream(stream) => {
                let mut len = [0; 2];
                stream.read_exact(&mut len)?;
                let mut message = vec![0; u16::from_be_bytes(len).into()];
                stream.read_exact(&mut message).map(|()| message)
            }
            Link::Https(_, (_, replies)) => {
                let body = replies.recv_timeout(PATIENCE).map_err(io::Error::other)?;
                body.map(Vec::from).map_err(io::Error::other)
            }
        }
    }
}

/// `message` as it travels on a stream.
pub fn frame(message: &[u8]) -> Vec<u8> {
    [&(message.len() as u16).to_be_bytes(), message].concat()
}
