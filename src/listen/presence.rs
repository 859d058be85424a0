//! Finds out whether the host still has an address.
//!
//! A socket stays bound when its address is removed from the interface. It gets no error and no
//! more queries, so only asking the kernel shows what has happened.

use std::io::ErrorKind::{AddrNotAvailable, NetworkUnreachable};
use std::net::{SocketAddr, UdpSocket};

/// No packet is sent. An error that says nothing about the address, such as a lack of
/// descriptors, does not count.
pub fn is_missing(addr: SocketAddr) -> bool {
    if addr.ip().is_unspecified() {
        return false;
    }
    let mut any_port = addr;
    any_port.set_port(0);
    // With `ip_nonlocal_bind`, the bind succeeds for any address. The connect still needs a route.
    let connected = UdpSocket::bind(any_port).and_then(|socket| socket.connect(addr));
    connected.is_err_and(|error| matches!(error.kind(), AddrNotAvailable | NetworkUnreachable))
}
