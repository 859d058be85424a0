//! A UDP server that needs two system calls for each batch of queries.

use std::array;
use std::io::{IoSlice, IoSliceMut};
use std::net::UdpSocket;
use std::os::fd::AsRawFd;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use anyhow::Result;
use nix::errno::Errno;
use nix::sys::socket::{
    MsgFlags, MultiHeaders, SockaddrIn, recvmmsg, sendmmsg, setsockopt, sockopt,
};

/// Calls `answer` with each query, its sender and an empty reply, which is sent if it was filled.
pub fn serve(
    socket: &UdpSocket,
    running: &AtomicBool,
    mut answer: impl FnMut(&[u8], SockaddrIn, &mut Vec<u8>),
) -> Result<()> {
    setsockopt(socket, sockopt::RcvBuf, &(4 << 20))?;
    let fd = socket.as_raw_fd();
    // nix does not reset address lengths between calls, which is harmless with IPv4 alone.
    let [mut inbound, mut outbound] =
        [(); 2].map(|()| MultiHeaders::<SockaddrIn>::preallocate(BATCH, None));
    let mut queries = [[0; 192]; BATCH];
    let mut replies = [const { Vec::new() }; BATCH];
    let mut clients = Vec::with_capacity(BATCH);
    while running.load(Relaxed) {
        let mut slots = queries.each_mut().map(|query| [IoSliceMut::new(query)]);
        let received = match recvmmsg(fd, &mut inbound, &mut slots, MsgFlags::MSG_WAITFORONE, None)
        {
            Err(Errno::EINTR) => continue,
            received => received?,
        };
        clients.clear();
        for message in received {
            let (Some(query), Some(client)) = (message.iovs().next(), message.address) else {
                continue;
            };
            let reply = &mut replies[clients.len()];
            reply.clear();
            answer(query, client, reply);
            if !reply.is_empty() {
                clients.push(Some(client));
            }
        }
        let slices: [_; BATCH] = array::from_fn(|slot| [IoSlice::new(&replies[slot])]);
        sendmmsg(fd, &mut outbound, &slices, &clients, [], MsgFlags::empty())?;
    }
    Ok(())
}

const BATCH: usize = 64;
