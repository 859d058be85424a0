//! An open loop: queries leave on time, whatever became of the earlier ones.

use std::net::{SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

use anyhow::Result;
use nix::errno::Errno;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags};

use super::socket::{LARGEST_REPLY, SOURCE_PORTS, client_socket, id_of, set_id};

/// Sends `queries` evenly at `per_second`, once each, and returns what became of them.
pub fn run<T>(
    server: SocketAddr,
    per_second: u32,
    wait: Wait,
    queries: impl Iterator<Item = (T, Vec<u8>)>,
) -> Result<Vec<Exchange<T>>> {
    let mut pacer = Pacer::connect(server, wait)?;
    let mut due = Instant::now();
    for (asked, query) in queries {
        while Instant::now() < due {
            pacer.receive(due)?;
        }
        pacer.send(asked, query)?;
        pacer.receive(due)?;
        due += Duration::from_secs(1) / per_second;
    }
    let deadline = Instant::now() + TIMEOUT;
    while pacer.unanswered > 0 && Instant::now() < deadline {
        pacer.receive(deadline)?;
    }
    Ok(pacer.exchanges)
}

/// How the client passes the time between queries.
#[derive(Clone, Copy)]
pub enum Wait {
    /// Keeps the client's own wake-up out of the latency, and takes a core.
    Spin,
    Sleep,
}

pub struct Exchange<T> {
    pub asked: T,
    pub sent: Instant,
    pub reply: Option<Reply>,
}

pub struct Reply {
    pub latency: Duration,
    pub wire: Vec<u8>,
}

/// How long glibc waits. A later reply counts as none.
pub const TIMEOUT: Duration = Duration::from_secs(5);

/// An exchange's index in the list gives its socket and its ID.
struct Pacer<T> {
    sockets: Vec<UdpSocket>,
    epoll: Epoll,
    wait: Wait,
    exchanges: Vec<Exchange<T>>,
    unanswered: usize,
}

impl<T> Pacer<T> {
    fn connect(server: SocketAddr, wait: Wait) -> Result<Self> {
        let epoll = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
        let mut sockets = Vec::new();
        for index in 0..SOURCE_PORTS {
            let socket = client_socket(server)?;
            socket.set_nonblocking(true)?;
            epoll.add(&socket, EpollEvent::new(EpollFlags::EPOLLIN, index as u64))?;
            sockets.push(socket);
        }
        Ok(Self { sockets, epoll, wait, exchanges: Vec::new(), unanswered: 0 })
    }

    fn send(&mut self, asked: T, mut query: Vec<u8>) -> Result<()> {
        let index = self.exchanges.len();
        set_id(&mut query, (index / SOURCE_PORTS).try_into()?);
        self.exchanges.reserve(1);
        self.exchanges.push(Exchange { asked, sent: Instant::now(), reply: None });
        self.sockets[index % SOURCE_PORTS].send(&query)?;
        self.unanswered += 1;
        Ok(())
    }

    fn receive(&mut self, until: Instant) -> Result<()> {
        let millis = match self.wait {
            Wait::Spin => 0,
            Wait::Sleep => {
                until.saturating_duration_since(Instant::now()).as_micros().div_ceil(1000)
            }
        };
        let mut events = [EpollEvent::empty(); SOURCE_PORTS];
        let ready = match self.epoll.wait(&mut events, u16::try_from(millis)?) {
            Err(Errno::EINTR) => 0,
            ready => ready?,
        };
        events[..ready].iter().try_for_each(|event| self.read(event.data() as usize))
    }

    fn read(&mut self, socket: usize) -> Result<()> {
        let mut buffer = [0; LARGEST_REPLY];
        let len = self.sockets[socket].recv(&mut buffer)?;
        let (wire, arrived) = (&buffer[..len], Instant::now());
        let index = id_of(wire).map(|id| usize::from(id) * SOURCE_PORTS + socket);
        if let Some(exchange) = index.and_then(|index| self.exchanges.get_mut(index))
            && exchange.reply.is_none()
            && arrived - exchange.sent <= TIMEOUT
        {
            exchange.reply = Some(Reply { latency: arrived - exchange.sent, wire: wire.to_vec() });
            self.unanswered -= 1;
        }
        Ok(())
    }
}
