//! One client's socket. It moves a burst of messages in a system call and never sleeps, so that
//! the load is cheaper than any server, and no server pays for waking it.

use std::io::{ErrorKind, IoSliceMut, Read, Write};
use std::mem;
use std::net::{SocketAddr, TcpStream, UdpSocket};
use std::os::fd::AsRawFd;

use anyhow::{Context, Result, bail};
use nix::errno::Errno;
use nix::sys::socket::{MsgFlags, MultiHeaders, recvmmsg, setsockopt, sockopt};
use socket2::SockRef;

use super::socket::{LARGEST_REPLY, LOSS_TIMEOUT, client_socket};
use crate::names::QUERY_LEN;

/// The most queries that a connection has outstanding.
pub const BURST: usize = 8;

#[derive(Clone, Copy, PartialEq)]
pub enum Transport {
    Udp,
    Tcp,
}

pub enum Connection {
    Udp(UdpSocket),
    Tcp { stream: TcpStream, unread: Vec<u8>, owes_ack: bool },
}

/// Where replies land. All connections share one, to stay within the processor's cache.
pub struct Inbox {
    headers: MultiHeaders<()>,
    buffers: [[u8; LARGEST_REPLY]; BURST],
}

impl Connection {
    pub fn open(transport: Transport, server: SocketAddr) -> Result<Self> {
        Ok(match transport {
            Transport::Udp => {
                let socket = client_socket(server)?;
                // The kernel cuts each send into queries; the server sees ordinary datagrams.
                setsockopt(&socket, sockopt::UdpGsoSegment, &(QUERY_LEN as i32))?;
                Self::Udp(socket)
            }
            Transport::Tcp => {
                let stream = TcpStream::connect_timeout(&server, LOSS_TIMEOUT)
                    .context("did not accept a connection")?;
                stream.set_nodelay(true)?;
                stream.set_nonblocking(true)?;
                Self::Tcp { stream, unread: Vec::new(), owes_ack: false }
            }
        })
    }

    pub fn send(&mut self, queries: &[[u8; QUERY_LEN]]) -> Result<()> {
        match self {
            Self::Udp(socket) => drop(socket.send(queries.as_flattened())?),
            Self::Tcp { stream, owes_ack, .. } => {
                *owes_ack = false;
                let mut frames = [[0; 2 + QUERY_LEN]; BURST];
                for (frame, query) in frames.iter_mut().zip(queries) {
                    frame[1] = QUERY_LEN as u8;
                    frame[2..].copy_from_slice(query);
                }
                stream.write_all(frames[..queries.len()].as_flattened()).context(CLOSED)?;
            }
        }
        Ok(())
    }

    /// Hands `take` the replies that have arrived, if any.
    pub fn receive(
        &mut self,
        inbox: &mut Inbox,
        mut take: impl FnMut(&[u8]) -> Result<()>,
    ) -> Result<()> {
        match self {
            Self::Udp(socket) => {
                let mut slots = inbox.buffers.each_mut().map(|buffer| [IoSliceMut::new(buffer)]);
                let (fd, flags) = (socket.as_raw_fd(), MsgFlags::MSG_DONTWAIT);
                match recvmmsg(fd, &mut inbox.headers, &mut slots, flags, None) {
                    Err(Errno::EAGAIN) => Ok(()),
                    received => received?.flat_map(|message| message.iovs()).try_for_each(take),
                }
            }
            Self::Tcp { stream, unread, owes_ack } => {
                let buffer = inbox.buffers.as_flattened_mut();
                match stream.read(buffer) {
                    Err(error) if error.kind() == ErrorKind::WouldBlock => {
                        // A server that leaves Nagle's algorithm on delays the rest of the
                        // burst until this ACK, which the kernel would delay by 40 ms.
                        if mem::take(owes_ack) {
                            SockRef::from(&*stream).set_tcp_quickack(true)?;
                        }
                        return Ok(());
                    }
                    Ok(0) | Err(_) => bail!(CLOSED),
                    Ok(len) => unread.extend_from_slice(&buffer[..len]),
                }
                *owes_ack = true;
                let mut rest = &unread[..];
                while let Some((reply, after)) = split_frame(rest) {
                    take(reply)?;
                    rest = after;
                }
                unread.drain(..unread.len() - rest.len());
                Ok(())
            }
        }
    }
}

impl Default for Inbox {
    fn default() -> Self {
        Self {
            headers: MultiHeaders::preallocate(BURST, None),
            buffers: [[0; LARGEST_REPLY]; BURST],
        }
    }
}

const CLOSED: &str = "closed a connection that was in use";

fn split_frame(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    let (len, rest) = bytes.split_first_chunk()?;
    rest.split_at_checked(u16::from_be_bytes(*len).into())
}
