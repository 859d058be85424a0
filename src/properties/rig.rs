//! A resolver whose one upstream sends the same bytes to every question.

use std::io::Cursor;
use std::rc::Rc;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio::runtime::{Builder, Runtime};

use crate::answer::{Client, Resolver};
use crate::base::clock::Clock;
use crate::cache::Selector;
use crate::cache::state_file::{self, Stamp};
use crate::config;
use crate::upstream::{Channel, Dial, Failure, Timing, Transport};
use crate::wire::{Request, Response};

/// The zones and upstreams of the state file fixture. No name is ever sent to them.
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
    upstream: Parrot,
    runtime: Runtime,
}

impl Rig {
    /// This thread's rig, emptied, with an upstream that sends `reply`. Building a new one would
    /// take most of a fuzzer's time.
    pub fn answering(reply: Vec<u8>) -> Rc<Self> {
        thread_local! {
            static RIG: Rc<Rig> = Rc::new(Rig::build());
        }
        let rig = RIG.with(Rc::clone);
        *rig.upstream.0.lock() = reply;
        rig.resolver.flush(&Selector::All);
        rig
    }

    fn build() -> Self {
        let runtime = Builder::new_current_thread().enable_time().build().unwrap();
        let (resolver, upstream) = (Arc::new(Resolver::new(Clock::Boot)), Parrot::default());
        runtime.block_on(async {
            resolver.configure(&config::parse(CONFIG).unwrap(), &upstream).unwrap()
        });
        Self { resolver, upstream, runtime }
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

    pub fn restore(&self, file: &[u8]) -> Result<state_file::Loaded, state_file::Error> {
        let _context = self.runtime.enter();
        self.resolver.restore(Cursor::new(file), self.stamp())
    }

    fn stamp(&self) -> Stamp {
        Stamp { wall: 0, uptime: self.resolver.clock.now(), boot: 0 }
    }
}

#[derive(Clone, Default)]
struct Parrot(Arc<Mutex<Vec<u8>>>);

impl Dial for Parrot {
    fn channels(&self, zone: &config::Zone) -> Result<Vec<Arc<dyn Channel>>, config::Error> {
        Ok(zone.upstreams.iter().map(|_| Arc::new(self.clone()) as _).collect())
    }
}

impl Channel for Parrot {
    fn exchange(
        self: Arc<Self>,
        request: Request,
        _: Transport,
        _: Timing,
    ) -> BoxFuture<'static, Result<Response, Failure>> {
        let reply = self.0.lock();
        let id = reply.first_chunk().map_or(0, |&id| u16::from_be_bytes(id));
        Box::pin(std::future::ready(
            request.read_response(id, &reply).map_err(|_| Failure::Garbage),
        ))
    }
}
