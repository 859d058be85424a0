//! Socket calls that no crate offers safely. This is the program's only `unsafe`.
//!
//! nix wraps `sendmmsg`, but gives every datagram of a batch the same control message, and so the
//! same source address.

#![allow(unsafe_code)]

use std::io;
use std::mem::{MaybeUninit, zeroed};
use std::net::{Ipv4Addr, SocketAddr, SocketAddrV6, UdpSocket};
use std::ops::Range;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::net::UnixStream;

use libc::{cmsghdr, iovec, mmsghdr, sockaddr_in6};
use nix::sys::socket::{ControlMessageOwned, MsgFlags, recvmsg};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

pub const BATCH: usize = 64;
/// Longer datagrams are cut here. The size is not a power of two, so that the starts of a
/// batch's buffers do not compete for the same lines of the CPU's cache.
pub const SLOT_LEN: usize = 4096 + 64;

/// Registers `socket` for reading only. Tokio's own sockets also ask to hear when they can write,
/// which costs a wake-up for every send.
pub fn readable(socket: UdpSocket) -> io::Result<AsyncFd<UdpSocket>> {
    // SAFETY: the `AsyncFd` owns the socket, which keeps its descriptor open until it is dropped.
    // No caller replaces it through `get_mut`.
    Ok(unsafe { AsyncFd::register_with_interest(socket, Interest::READABLE) }?)
}

/// Reads one byte, and the descriptor that was sent with it, if any. nix gives only its number.
pub fn receive_descriptor(stream: &UnixStream) -> io::Result<(u8, Option<OwnedFd>)> {
    let (mut byte, mut control) = ([0], nix::cmsg_space!(RawFd));
    let (data, flags) = (&mut [io::IoSliceMut::new(&mut byte)], MsgFlags::MSG_CMSG_CLOEXEC);
    let message = recvmsg::<()>(stream.as_raw_fd(), data, Some(&mut control), flags)?;
    if message.bytes == 0 {
        return Err(io::ErrorKind::UnexpectedEof.into());
    }
    let numbers = message.cmsgs()?.flat_map(|message| match message {
        ControlMessageOwned::ScmRights(numbers) => numbers,
        _ => Vec::new(),
    });
    // SAFETY: the kernel has just opened these descriptors for us, so nothing else owns them.
    let mut received = Vec::from_iter(numbers.map(|fd| unsafe { OwnedFd::from_raw_fd(fd) }));
    Ok((byte[0], received.pop()))
}

/// Who sent a datagram and to which of our addresses, as the kernel said it and wants it back.
#[derive(Clone, Copy)]
pub struct Peer {
    /// Large enough for a `sockaddr_in` too, whose address lies where `sin6_flowinfo` does.
    addr: sockaddr_in6,
    addr_len: u32,
    control: Control,
    control_len: usize,
}

/// Room for one `in_pktinfo` or `in6_pktinfo`.
#[derive(Clone, Copy)]
#[repr(C)]
struct Control {
    header: cmsghdr,
    data: [u8; 24],
}

/// Datagrams received together.
pub struct Batch {
    peers: Box<[Peer; BATCH]>,
    lens: [usize; BATCH],
    slots: Vec<u8>,
}

impl Batch {
    pub fn new() -> Self {
        Self {
            peers: Box::new([Peer::connected(); BATCH]),
            lens: [0; BATCH],
            slots: vec![0; BATCH * SLOT_LEN],
        }
    }

    /// Takes up to `most` of the datagrams that are waiting, and returns how many it took.
    pub fn receive(&mut self, socket: &UdpSocket, most: usize) -> io::Result<usize> {
        let mut headers = Headers::new();
        let slots = self.peers.iter_mut().zip(self.slots.chunks_exact_mut(SLOT_LEN));
        for (peer, slot) in slots.take(most) {
            (peer.addr_len, peer.control_len) =
                (size_of::<sockaddr_in6>() as u32, size_of::<Control>());
            headers.push(peer, slot.as_mut_ptr(), SLOT_LEN);
        }
        let (first, len) = headers.finish();
        // SAFETY: each of the `len` headers points at a peer and a slot of `self`, with their true
        // sizes. `self` is borrowed mutably, and any bytes the kernel writes there are valid.
        let count =
            unsafe { libc::recvmmsg(socket.as_raw_fd(), first, len, 0, std::ptr::null_mut()) };
        let count = usize::try_from(count).map_err(|_| io::Error::last_os_error())?;
        for (index, peer) in self.peers.iter_mut().enumerate().take(count) {
            // SAFETY: the kernel fills no more headers than it was given.
            let header = unsafe { headers.messages[index].assume_init_ref() };
            self.lens[index] = header.msg_len as usize;
            peer.addr_len = header.msg_hdr.msg_namelen;
            peer.control_len = header.msg_hdr.msg_controllen as _;
            peer.forget_interface();
        }
        Ok(count)
    }

    pub fn get(&self, index: usize) -> (&[u8], &Peer) {
        (&self.slots[index * SLOT_LEN..][..self.lens[index]], &self.peers[index])
    }
}

/// Sends each peer its part of `bytes`. Calls `unsent` for each that fails.
pub fn send(
    socket: &UdpSocket,
    bytes: &[u8],
    replies: &mut [(Peer, Range<usize>)],
    mut unsent: impl FnMut(io::Error),
) {
    let mut next = 0;
    while next < replies.len() {
        let mut headers = Headers::new();
        for (peer, range) in replies[next..].iter_mut().take(BATCH) {
            let reply = &bytes[range.clone()];
            headers.push(peer, reply.as_ptr().cast_mut(), reply.len());
        }
        let (first, len) = headers.finish();
        // SAFETY: each of the `len` headers points into `replies` and `bytes`, which are borrowed
        // for the call, with lengths that do not exceed theirs. The kernel only reads from them.
        let sent = unsafe { libc::sendmmsg(socket.as_raw_fd(), first, len, 0) };
        // An error is about the first datagram alone.
        if sent < 0 {
            unsent(io::Error::last_os_error());
        }
        next += sent.max(1) as usize;
    }
}

impl Peer {
    /// Stands for the address that the socket is connected to.
    pub fn connected() -> Self {
        // SAFETY: `Peer` holds only integers, for which zero is a value.
        unsafe { zeroed() }
    }

    pub fn addr(&self) -> SocketAddr {
        let port = u16::from_be(self.addr.sin6_port);
        match i32::from(self.addr.sin6_family) {
            libc::AF_INET => (Ipv4Addr::from(self.addr.sin6_flowinfo.to_ne_bytes()), port).into(),
            _ => SocketAddrV6::new(
                self.addr.sin6_addr.s6_addr.into(),
                port,
                0,
                self.addr.sin6_scope_id,
            )
            .into(),
        }
    }

    /// The reply keeps the asked address as its source, and leaves by whichever route is best.
    fn forget_interface(&mut self) {
        let Control { header, data } = &mut self.control;
        match (self.control_len, header.cmsg_level, header.cmsg_type) {
            (1.., libc::IPPROTO_IP, libc::IP_PKTINFO) => data[..4].fill(0),
            // A link-local source means nothing without its interface.
            (1.., libc::IPPROTO_IPV6, libc::IPV6_PKTINFO) if data[..2] == [0xfe, 0x80] => {}
            (1.., libc::IPPROTO_IPV6, libc::IPV6_PKTINFO) => data[16..20].fill(0),
            _ => self.control_len = 0,
        }
    }
}

/// The argument of `recvmmsg` and `sendmmsg`. Only the first `len` items are initialised, since
/// most batches have one datagram.
struct Headers {
    messages: [MaybeUninit<mmsghdr>; BATCH],
    vectors: [MaybeUninit<iovec>; BATCH],
    len: usize,
}

impl Headers {
    fn new() -> Self {
        Self {
            messages: [const { MaybeUninit::uninit() }; BATCH],
            vectors: [const { MaybeUninit::uninit() }; BATCH],
            len: 0,
        }
    }

    fn push(&mut self, peer: &mut Peer, data: *mut u8, len: usize) {
        self.vectors[self.len].write(iovec { iov_base: data.cast(), iov_len: len });
        // SAFETY: `mmsghdr` holds only integers and raw pointers, for which zero is a value.
        let header = &mut self.messages[self.len].write(unsafe { zeroed() }).msg_hdr;
        (header.msg_name, header.msg_namelen) = ((&raw mut peer.addr).cast(), peer.addr_len);
        (header.msg_control, header.msg_controllen) =
            ((&raw mut peer.control).cast(), peer.control_len as _);
        header.msg_iovlen = 1;
        self.len += 1;
    }

    /// Points each header at its vector. `self` must not move while the result is in use.
    fn finish(&mut self) -> (*mut mmsghdr, u32) {
        for (message, vector) in self.messages.iter_mut().zip(&mut self.vectors).take(self.len) {
            // SAFETY: `push` has written the first `len` messages.
            unsafe { message.assume_init_mut() }.msg_hdr.msg_iov = vector.as_mut_ptr();
        }
        (self.messages.as_mut_ptr().cast(), self.len as u32)
    }
}
