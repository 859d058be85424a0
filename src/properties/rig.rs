//! A resolver whose one upstream always sends the same bytes.

use std::io::Cursor;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use futures_util::future::BoxFuture;
use tokio::runtime::{Builder, Runtime};

use crate::cache::snapshot::{self, Stamp};
use crate::clock::Clock;
use crate::config::{self, Config};
use crate::resolve::{Client, Resolver};
use crate::upstream::{Dial, Failure, Link, Transport};
use crate::wire::{Request, Response};

/// The zones and upstreams of the snapshot fixture. No name is ever sent to them.
const CONFIG: &str = r#"
    [[zone]]
    name = "consul"
    upstreams = ["127.0.0.1:8600", "tcp://127.0.0.2:8600"]
    discovery = true

    [[zone]]
    name = "."
    upstreams = ["127.0.0.3"]
"#;

pub struct Rig {
    pub resolver: Arc<Resolver>,
    runtime: Runtime,
}

impl Rig {
    pub fn new(reply: Vec<u8>) -> Self {
        static PARSED: LazyLock<Config> = LazyLock::new(|| config::parse(CONFIG).unwrap());
        let runtime = Builder::new_current_thread().enable_time().build().unwrap();
        let resolver = Arc::new(Resolver::new(Clock::Boot));
        runtime.block_on(async { resolver.configure(&PARSED, &Parrot(reply)).unwrap() });
        Self { resolver, runtime }
    }

    /// The reply to `packet`, over UDP if there is a `max_datagram`.
    pub fn ask(&self, packet: &[u8], max_datagram: Option<u16>) -> Vec<u8> {
        let client = Client {
            addr: ([127, 0, 0, 1], 1).into(),
            allowed: true,
            max_datagram,
            may_wait: true,
        };
        self.runtime.block_on(async {
            let mut reply = Vec::new();
            match self.resolver.serve(packet, client, self.resolver.clock.now(), &mut reply) {
                Some(waiter) => waiter.reply().await,
                None => reply,
            }
        })
    }

    pub fn save(&self) -> (Vec<u8>, usize) {
        let mut file = Vec::new();
        let entries = self.resolver.save(&mut file, self.stamp()).unwrap();
        (file, entries)
    }

    pub fn restore(&self, file: &[u8]) -> Result<snapshot::Loaded, snapshot::Error> {
        let _context = self.runtime.enter();
        self.resolver.restore(Cursor::new(file), self.stamp())
    }

    fn stamp(&self) -> Stamp {
        Stamp { wall: 0, uptime: self.resolver.clock.now(), boot: 0 }
    }
}

#[derive(Clone)]
struct Parrot(Vec<u8>);

impl Dial for Parrot {
    fn links(&self, zone: &config::Zone) -> Result<Vec<Arc<dyn Link>>, config::Error> {
        Ok(zone.upstreams.iter().map(|_| Arc::new(self.clone()) as _).collect())
    }
}

impl Link for Parrot {
    fn exchange(
        self: Arc<Self>,
        request: Request,
        _: Transport,
        _: Duration,
    ) -> BoxFuture<'static, Result<Response, Failure>> {
        let id = self.0.first_chunk().map_or(0, |&id| u16::from_be_bytes(id));
        Box::pin(std::future::ready(
            request.read_response(id, &self.0).map_err(|_| Failure::Garbage),
        ))
    }
}
