//! The double's sockets, each served by a thread.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream, UdpSocket};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::state::State;

const QUERIES_PER_CONNECTION: usize = 128;
const TCP_IDLE: Duration = Duration::from_secs(8);

#[derive(Default)]
pub struct Server {
    pub state: Mutex<State>,
    pub changed: Condvar,
}

impl Server {
    pub fn change(&self, change: impl FnOnce(&mut State)) {
        change(&mut self.state.lock());
        self.changed.notify_all();
    }

    /// The state once the agent is not frozen, or an error once it has stopped.
    pub fn awake(&self) -> io::Result<MutexGuard<'_, State>> {
        let mut state = self.state.lock();
        self.changed.wait_while(&mut state, |state| state.frozen && !state.stopped);
        if state.stopped { Err(io::ErrorKind::ConnectionAborted.into()) } else { Ok(state) }
    }

    pub fn accept(
        self: Arc<Self>,
        on: TcpListener,
        serve: fn(&Self, &TcpStream) -> io::Result<()>,
    ) {
        for stream in on.incoming().flatten().take_while(|_| !self.state.lock().stopped) {
            let server = self.clone();
            thread::spawn(move || stream.set_nodelay(true).and_then(|()| serve(&server, &stream)));
        }
    }

    pub fn serve_udp(&self, socket: UdpSocket) -> io::Result<()> {
        let mut query = [0; 4096];
        loop {
            let (len, client) = socket.recv_from(&mut query)?;
            if let Some(reply) = self.awake()?.reply(&query[..len], true) {
                socket.send_to(&reply, client)?;
            }
        }
    }

    pub fn serve_tcp(&self, mut stream: &TcpStream) -> io::Result<()> {
        stream.set_read_timeout(Some(TCP_IDLE))?;
        for _ in 0..QUERIES_PER_CONNECTION {
            let mut len = [0; 2];
            stream.read_exact(&mut len)?;
            let mut query = vec![0; u16::from_be_bytes(len).into()];
            stream.read_exact(&mut query)?;
            let reply = self.awake()?.reply(&query, false).ok_or(io::ErrorKind::InvalidData)?;
            stream.write_all(&[&(reply.len() as u16).to_be_bytes(), &reply[..]].concat())?;
        }
        Ok(())
    }

    pub fn serve_http(&self, mut stream: &TcpStream) -> io::Result<()> {
        let mut lines = BufReader::new(stream).lines().map_while(Result::ok);
        while let Some(request) = lines.next() {
            lines.by_ref().take_while(|header| !header.is_empty()).for_each(drop);
            let (head, body) = self.get(request.split(' ').nth(1).unwrap_or_default())?;
            let len = body.len();
            let response = format!("HTTP/1.1 {head}\r\nContent-Length: {len}\r\n\r\n{body}");
            stream.write_all(response.as_bytes())?;
        }
        Ok(())
    }
}
