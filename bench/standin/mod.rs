//! The benchmark's own servers: the upstream, and the bare responder that shows what the kernel
//! alone costs.

mod answer;
mod batch;
mod upstream;

use std::net::{SocketAddr, UdpSocket};
use std::sync::atomic::AtomicBool;

use anyhow::Result;

pub use answer::date_of;
pub use upstream::Upstream;

/// The bare responder: replies like those of a cache, with no lookup, clock or counter.
pub fn respond(address: SocketAddr) -> Result<()> {
    let socket = UdpSocket::bind(address)?;
    batch::serve(&socket, &AtomicBool::new(true), |query, _, reply| {
        answer::write(query, answer::Room::Advertised, 0, Default::default, reply);
    })
}
