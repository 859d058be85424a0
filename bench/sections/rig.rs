//! A resolver with an upstream of its own.

use std::time::Duration;

use anyhow::{Result, ensure};

use crate::load::{Clients, Transport};
use crate::names::Kind;
use crate::report::format;
use crate::resolver::{Resolver, Server, Setup};
use crate::standin::Upstream;

pub struct Rig {
    pub server: Server,
    pub upstream: Upstream,
    /// Before the first name was cached.
    pub idle_bytes: f64,
}

/// The size of a cache that is neither empty nor huge.
pub const NAMES: u32 = 10_000;

impl Rig {
    pub fn start(resolver: &Resolver, setup: &Setup) -> Result<Self> {
        let upstream = Upstream::start()?;
        let server = Server::start(resolver, setup, upstream.address)?;
        Ok(Self {
            idle_bytes: server.process.resident_bytes()?,
            server,
            upstream,
        })
    }

    /// Asks once for each of the first `count` names. A resolver that is too slow for that is given
    /// up on as soon as it shows.
    pub fn fill(&self, transport: Transport, kind: Kind, count: u32) -> Result<()> {
        const SLOWEST_PER_SECOND: f64 = 4000.0;
        const STRETCH: Duration = Duration::from_secs(5);

        let mut clients = Clients::connect(transport, self.server.address)?;
        let mut names = kind.in_order(0..count).peekable();
        while names.peek().is_some() {
            let tally = clients.ask(&mut names, STRETCH)?.nearly_whole()?;
            let rate = tally.replies as f64 / tally.elapsed.as_secs_f64();
            if let Some(next) = names.peek() {
                let [rate_text, done, all] =
                    [rate, next.number.into(), count.into()].map(format::count);
                ensure!(
                    rate >= SLOWEST_PER_SECOND,
                    "had slowed to {rate_text} new names a second after {done} of {all}, and was stopped"
                );
            }
        }
        Ok(())
    }

    /// Fills the cache with plain names.
    pub fn filled(self, count: u32) -> Result<Self> {
        self.fill(Transport::Udp, Kind::Plain, count)?;
        Ok(self)
    }
}
