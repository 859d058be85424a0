//! The real resolver among simulated upstreams, registries, members and clients, in paused time.
//!
//! Every message is really encoded, and hickory-proto reads and writes the far side of each.

mod agent;
mod client;
mod members;
mod network;
mod records;
mod registry;
pub mod text;
mod trace;
mod upstream;

use std::cell::Cell;
use std::io::Cursor;
use std::sync::{Arc, Once};
use std::time::Duration;

use crate::answer::Resolver;
use crate::base::clock::Clock;
use crate::base::jitter;
use crate::cache::Selector;
use crate::cache::state_file::Stamp;
use crate::config::Config;
use crate::discovery::{Connect, Discovery};

pub use client::{Answer, Ask, exchange, loopback_client};
pub use members::Members;
pub use network::Network;
pub use registry::Condition;
pub use trace::{Ending, Event, Send, Trace};
pub use upstream::{AaaaHabit, Health, Upstream};

pub struct World {
    pub resolver: Arc<Resolver>,
    pub discovery: Discovery,
    pub network: Network,
    pub members: Arc<Members>,
    pub trace: Trace,
    config: Option<Config>,
}

impl World {
    /// Runs `test` in a new world, whose jitter follows from `seed`.
    pub fn run<T>(seed: u64, test: impl AsyncFnOnce(World) -> T) -> T {
        jitter::seed(seed);
        let mut runtime = tokio::runtime::Builder::new_current_thread();
        let runtime = runtime.enable_time().start_paused(true).build().unwrap();
        let panics = panics_on_this_thread();
        let result = runtime.block_on(async { test(Self::new()).await });
        assert_eq!(panics_on_this_thread(), panics, "a task panicked");
        result
    }

    pub fn is_configured(&self) -> bool {
        self.config.is_some()
    }

    /// Starts the resolver, or reloads it.
    pub fn configure(&mut self, config: Config) {
        self.trace.note(Event::Configured);
        self.start(config, None);
    }

    /// Saves the cache, and loads it into a new process after `downtime`, during which the wall
    /// clock is `set_back`. The new process has `config`, if that is given.
    pub async fn restart(
        &mut self,
        config: Option<Config>,
        downtime: Duration,
        set_back: Duration,
    ) {
        let (clock, mut saved) = (self.resolver.clock.clone(), Vec::new());
        let stamp =
            |set_back| Stamp { wall: (clock.now() - set_back).0, uptime: clock.now(), boot: 1 };
        self.resolver.save(&mut saved, stamp(Duration::ZERO)).unwrap();
        self.trace.note(Event::Stopped);
        (self.resolver, self.discovery) = (Resolver::new(clock.clone()).into(), <_>::default());
        self.network.attach(&self.resolver);

        tokio::time::sleep(downtime).await;
        let config = config.or(self.config.take()).expect("only what has started can restart");
        self.start(config, Some((saved, stamp(set_back))));
    }

    pub fn ask(&self, ask: &Ask) -> impl Future<Output = Answer> + use<> {
        ask.send(&self.resolver, &self.trace)
    }

    pub fn flush(&self, selector: Selector) {
        self.resolver.flush(&selector);
        self.trace.note(Event::Flushed(selector));
    }

    /// Lets tasks run until they have nothing more to show, while no time passes.
    pub async fn settle(&self) {
        let mut seen = None;
        while seen.replace(self.trace.len()) != Some(self.trace.len()) {
            for _ in 0..32 {
                tokio::task::yield_now().await;
            }
        }
    }

    /// Another host, for a test that has several. It must be made within [`Self::run`].
    pub fn new() -> Self {
        let clock = Clock::paused();
        // An entry's time of arrival is what jitters its prefetch.
        clock.suspend(Duration::from_millis(jitter::within(0..1000)));
        let (trace, resolver) = (Trace::new(&clock), Arc::new(Resolver::new(clock)));
        let mut network = Network::new(&trace);
        network.attach(&resolver);
        let members = Arc::new(Members::new(&trace));
        Self { resolver, discovery: Discovery::default(), network, members, trace, config: None }
    }

    fn start(&mut self, config: Config, saved: Option<(Vec<u8>, Stamp)>) {
        self.resolver.configure(&config, &self.network).unwrap();
        if let Some((bytes, stamp)) = saved {
            self.resolver.restore(Cursor::new(bytes), stamp).unwrap();
        }
        let registries = config.zones.iter().map(|zone| self.network.registry(zone)).collect();
        let probes: Arc<dyn Connect> = self.members.clone();
        self.discovery.configure(&self.resolver.routes(), registries, &probes);
        self.config = Some(config);
    }
}

/// Tokio swallows the panic of a spawned task, which would end the real process.
fn panics_on_this_thread() -> usize {
    thread_local!(static PANICS: Cell<usize> = const { Cell::new(0) });
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let report = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |panic| {
            PANICS.set(PANICS.get() + 1);
            report(panic);
        }));
    });
    PANICS.get()
}
