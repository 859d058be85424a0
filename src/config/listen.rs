//! The keys `listen` and `listen-when-present`, which fill one list of plain listeners.

use std::net::SocketAddr;

use super::address::DNS_PORT;
use super::settings::{Server, Wanted};
use super::value::Value;

/// Must run after `listen` is read, which replaces the list.
pub fn read_when_present(server: &mut Server, value: Value<'_>) -> Result<(), String> {
    for addr in value.sockets(DNS_PORT)? {
        if server.listen.iter().any(|wanted| wanted.at == addr) {
            return Err(format!("another listener already has {addr}"));
        }
        server.listen.push(Wanted::when_present(addr));
    }
    Ok(())
}

impl Server {
    /// The listeners of one of the two keys.
    pub fn listeners_of_key(
        &self,
        when_present: bool,
    ) -> impl Iterator<Item = &Wanted<SocketAddr>> {
        self.listen.iter().filter(move |wanted| wanted.when_present == when_present)
    }
}

/// The addresses of one of the two keys.
pub fn show(server: &Server, when_present: bool) -> impl Iterator<Item = String> {
    server.listeners_of_key(when_present).map(|wanted| wanted.at.to_string())
}
