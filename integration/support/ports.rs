//! Ports that no other test uses, in this run or in another beside it.

use std::net::{Ipv4Addr, SocketAddr};
use std::ops::Range;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{self, UnixDatagram};

use socket2::{Domain, Socket, Type};

/// Below the ports that the kernel hands to outgoing sockets.
const PORTS: Range<u16> = 12_000..32_000;

pub fn free_addr() -> SocketAddr {
    (Ipv4Addr::LOCALHOST, free_port()).into()
}

/// Free on every address, and ours until this process ends.
pub fn free_port() -> u16 {
    let mut candidates = PORTS.map(|_| rand::random_range(PORTS));
    candidates.find(|&port| claim(port).is_ok()).expect("a port is free")
}

fn claim(port: u16) -> std::io::Result<()> {
    let name = net::SocketAddr::from_abstract_name(format!("holdfast-test-port-{port}"))?;
    std::mem::forget(UnixDatagram::bind_addr(&name)?);
    // It never listens, so a copy in a child that has yet to exec is in nobody's way.
    let trial = Socket::new(Domain::IPV4, Type::STREAM, None)?;
    trial.set_reuse_address(true)?;
    trial.bind(&SocketAddr::from((Ipv4Addr::UNSPECIFIED, port)).into())
}
