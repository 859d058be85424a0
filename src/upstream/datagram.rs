//! One send over UDP.

use std::cell::RefCell;
use std::io;
use std::net::{SocketAddr, UdpSocket};

use socket2::{Domain, Socket, Type};
use tokio::io::Interest;

use super::Failure;
use crate::sys;
use crate::wire::{Request, Response, Unusable};

const INTEREST: Interest = Interest::READABLE.add(Interest::ERROR);

thread_local! {
    /// Large enough for any datagram, since not every server keeps to the size it is told.
    static BUFFER: RefCell<Vec<u8>> = RefCell::new(vec![0; 1 << 16]);
}

/// Each send has a socket of its own. Connecting it makes the kernel pick a random source port
/// (RFC 5452 9.2), drop datagrams from other addresses, and report a closed port at once.
pub async fn exchange(addr: SocketAddr, request: &Request) -> Result<Response, Failure> {
    let socket = Socket::new(Domain::for_address(addr), Type::DGRAM.nonblocking(), None)?;
    socket.connect(&addr.into())?;
    let id = rand::random();
    let mut packet = Vec::with_capacity(128);
    request.write(id, &mut packet);
    socket.send(&packet)?;

    let socket = sys::readable(socket.into())?;
    let receive = |socket: &UdpSocket| {
        BUFFER.with_borrow_mut(|buffer| {
            let len = socket.recv(buffer)?;
            io::Result::Ok(request.read_response(id, &buffer[..len]))
        })
    };
    loop {
        match socket.async_io(INTEREST, receive).await? {
            Ok(response) => return Ok(response),
            Err(Unusable::Garbage) => return Err(Failure::Garbage),
            Err(Unusable::Unrelated) => tokio::task::coop::consume_budget().await,
        }
    }
}
