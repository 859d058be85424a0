//! The stand-in upstream, over UDP and TCP.

use std::io::{BufReader, Read, Write};
use std::net::{SocketAddr, SocketAddrV4, TcpListener, TcpStream, UdpSocket};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use parking_lot::Mutex;

use super::answer::{self, Room};
use super::batch;
use crate::consul::bind_udp_and_tcp;

/// Answers at once until told otherwise, and stops when dropped.
pub struct Upstream {
    pub address: SocketAddr,
    shared: Arc<Shared>,
}

impl Upstream {
    pub fn start() -> Result<Self> {
        let (udp, tcp) = bind_udp_and_tcp()?;
        let address = udp.local_addr()?;
        let shared = Arc::new(Shared {
            started: Instant::now(),
            delay: Mutex::new(Some(Duration::ZERO)),
            wiped: AtomicU32::new(0),
            queries: AtomicU64::new(0),
            forwarded: AtomicU64::new(0),
            ports: (0..=u16::MAX).map(|_| AtomicBool::new(false)).collect(),
            running: AtomicBool::new(true),
        });
        let (over_udp, over_tcp) = (shared.clone(), shared.clone());
        thread::spawn(move || over_udp.serve_udp(Arc::new(udp)));
        thread::spawn(move || over_tcp.accept(tcp));
        Ok(Self { address, shared })
    }

    /// How long replies take from now on. With `None` there are none, not even those under way.
    pub fn set_delay(&self, delay: Option<Duration>) {
        *self.shared.delay.lock() = delay;
    }

    /// From now on, the first `services` names of each kind get NXDOMAIN.
    pub fn set_wiped(&self, services: u32) {
        self.shared.wiped.store(services, Relaxed);
    }

    /// The time from which the dates in its answers are counted.
    pub fn started(&self) -> Instant {
        self.shared.started
    }

    /// Every query that has come, those that the resolver thought of by itself included.
    pub fn queries(&self) -> u64 {
        self.shared.queries.load(Relaxed)
    }

    /// The queries that ask what the clients ask: not AAAA, a sentinel or a health check.
    pub fn forwarded(&self) -> u64 {
        self.shared.forwarded.load(Relaxed)
    }

    /// How many different ports the queries have come from.
    pub fn source_ports(&self) -> usize {
        self.shared.ports.iter().filter(|seen| seen.load(Relaxed)).count()
    }
}

impl Drop for Upstream {
    fn drop(&mut self) {
        self.shared.running.store(false, Relaxed);
        // The threads block in `accept` and `recvmmsg`, so each needs a client to wake it.
        let _ = TcpStream::connect(self.address);
        let _ = crate::load::client_socket(self.address).and_then(|socket| socket.send(&[]));
    }
}

struct Shared {
    started: Instant,
    delay: Mutex<Option<Duration>>,
    wiped: AtomicU32,
    queries: AtomicU64,
    forwarded: AtomicU64,
    ports: Vec<AtomicBool>,
    running: AtomicBool,
}

impl Shared {
    fn serve_udp(self: Arc<Self>, socket: Arc<UdpSocket>) -> Result<()> {
        batch::serve(&socket, &self.running, |query, client, reply| {
            match self.note_query(query, client.port()) {
                Some(Duration::ZERO) => self.answer(query, Room::Advertised, reply),
                Some(delay) => {
                    let socket = socket.clone();
                    self.answer_later(delay, query, Room::Advertised, move |reply| {
                        let _ = socket.send_to(reply, SocketAddrV4::from(client));
                    });
                }
                None => {}
            }
        })
    }

    fn accept(self: Arc<Self>, listener: TcpListener) {
        for stream in listener.incoming().flatten().take_while(|_| self.running.load(Relaxed)) {
            let shared = self.clone();
            thread::spawn(move || shared.serve_tcp(stream));
        }
    }

    fn serve_tcp(self: Arc<Self>, stream: TcpStream) -> Result<()> {
        stream.set_nodelay(true)?;
        let port = stream.peer_addr()?.port();
        let stream = Arc::new(stream);
        let mut reader = BufReader::new(&*stream);
        loop {
            let mut len = [0; 2];
            reader.read_exact(&mut len)?;
            let mut query = vec![0; u16::from_be_bytes(len).into()];
            reader.read_exact(&mut query)?;
            let stream = stream.clone();
            let send = move |reply: &[u8]| {
                let _ =
                    (&*stream).write_all(&[&(reply.len() as u16).to_be_bytes(), reply].concat());
            };
            match self.note_query(&query, port) {
                Some(Duration::ZERO) => self.answer_through(&query, Room::Unlimited, send),
                Some(delay) => self.answer_later(delay, &query, Room::Unlimited, send),
                None => {}
            }
        }
    }

    /// Counts a query, and returns the delay that it meets.
    fn note_query(&self, query: &[u8], port: u16) -> Option<Duration> {
        self.queries.fetch_add(1, Relaxed);
        self.forwarded.fetch_add(answer::is_client_question(query).into(), Relaxed);
        self.ports[usize::from(port)].store(true, Relaxed);
        *self.delay.lock()
    }

    fn answer(&self, query: &[u8], room: Room, reply: &mut Vec<u8>) {
        answer::write(query, room, self.wiped.load(Relaxed), || self.started.elapsed(), reply);
    }

    fn answer_through(&self, query: &[u8], room: Room, send: impl FnOnce(&[u8])) {
        let mut reply = Vec::new();
        self.answer(query, room, &mut reply);
        send(&reply);
    }

    /// A thread for each reply will do: only runs at a low rate set a delay.
    fn answer_later(
        self: &Arc<Self>,
        delay: Duration,
        query: &[u8],
        room: Room,
        send: impl FnOnce(&[u8]) + Send + 'static,
    ) {
        let (shared, query) = (self.clone(), query.to_vec());
        thread::spawn(move || {
            thread::sleep(delay);
            if shared.delay.lock().is_some() {
                shared.answer_through(&query, room, send);
            }
        });
    }
}
