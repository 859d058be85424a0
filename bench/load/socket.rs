//! What all the clients share: their UDP sockets, single queries and message IDs.

use std::io;
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::time::Duration;

/// Every load comes from this many sockets.
pub const SOURCE_PORTS: usize = 64;

/// Sends one query over UDP and waits for its reply.
pub fn ask(server: SocketAddr, query: &[u8], timeout: Duration) -> io::Result<Vec<u8>> {
    let socket = client_socket(server)?;
    socket.set_read_timeout(Some(timeout))?;
    socket.send(query)?;
    let mut reply = [0; LARGEST_REPLY];
    let len = socket.recv(&mut reply)?;
    Ok(reply[..len].to_vec())
}

pub fn client_socket(server: SocketAddr) -> io::Result<UdpSocket> {
    let socket = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0))?;
    socket.connect(server)?;
    Ok(socket)
}

/// What the queries advertise.
pub const LARGEST_REPLY: usize = 4096;

pub fn id_of(message: &[u8]) -> Option<u16> {
    message.first_chunk().copied().map(u16::from_be_bytes)
}

pub fn set_id(message: &mut [u8], id: u16) {
    message[..2].copy_from_slice(&id.to_be_bytes());
}

/// After this long a query counts as lost.
pub const LOSS_TIMEOUT: Duration = Duration::from_secs(1);
