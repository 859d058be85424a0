//! A resolver with an upstream of its own.

use std::time::Duration;

use anyhow::{Result, bail};

use crate::load::{Clients, Transport};
use crate::names::Kind;
use crate::report::format;
use crate::resolver::{Resolver, Server, Setup};
use crate::standin::Upstream;

pub struct Rig {
    pub server: Server,
    pub upstream: Upstream,
    /// The resident memory before the first name was cached.
    pub idle_bytes: f64,
}

/// The size of a cache that is neither empty nor huge.
pub const NAMES: u32 = 10_000;

impl Rig {
    pub fn start(resolver: &Resolver, setup: &Setup) -> Result<Self> {
        let upstream = Upstream::start()?;
        let server = Server::start(resolver, setup, upstream.address)?;
        Ok(Self { idle_bytes: server.process.resident_bytes()?, server, upstream })
    }

    /// Asks for each of the first `count` names, and again if any query was lost.
    pub fn fill(&self, transport: Transport, kind: Kind, count: u32) -> Result<()> {
        let mut clients = Clients::connect(transport, self.server.address)?;
        for _ in 0..5 {
            if ask_for_each(&mut clients, kind, count)? == 0 {
                return Ok(());
            }
        }
        bail!("kept losing queries while its cache was filled")
    }

    /// Fills the cache with plain names.
    pub fn filled(self, count: u32) -> Result<Self> {
        self.fill(Transport::Udp, Kind::Plain, count)?;
        Ok(self)
    }
}

/// Returns how many queries were lost. Fails early if the resolver is too slow to finish.
fn ask_for_each(clients: &mut Clients, kind: Kind, count: u32) -> Result<u64> {
    const SLOWEST_PER_SECOND: f64 = 4000.0;

    let mut names = kind.in_order(0..count).peekable();
    let mut lost = 0;
    loop {
        let tally = clients.ask(&mut names, Duration::from_secs(5))?;
        lost += tally.lost;
        let Some(next) = names.peek() else {
            return Ok(lost);
        };
        // A small cache is filled however slowly, so that a debug build can be tried.
        let floor = if count > NAMES { SLOWEST_PER_SECOND } else { SLOWEST_PER_SECOND / 40.0 };
        if tally.per_second() < floor {
            let [rate, done, all] =
                [tally.per_second(), next.number.into(), count.into()].map(format::count);
            bail!("had slowed to {rate} new names a second after {done} of {all}, and was stopped");
        }
    }
}
