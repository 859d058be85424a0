//! The rules of the shared cache, among several hosts and a simulated server.
//!
//! Each host is a world of its own, so each has its own clock and its own view of the registry.

mod reading;
mod removals;
mod trouble;
mod windows;
mod wipes;
mod writing;

use std::time::Duration;

use hickory_proto::op::ResponseCode;
use tokio_util::task::AbortOnDropHandle;

use super::world::{Health, Upstream, World, text};
use crate::config::{self, Config};
use crate::fleet::simulated::Simulated;

const WEB: &str = "web.service.consul";
const OLD: &str = "web.service.consul 0 A 192.0.2.1";
const NEW: &str = "web.service.consul 0 A 192.0.2.2";
const STALE_OLD: &str = "stale 1 A 192.0.2.1";
const STALE_NEW: &str = "stale 1 A 192.0.2.2";
const FAILING: Health = Health::Failing(ResponseCode::ServFail);

/// Runs `test` under each of a few jitters.
fn with_server(test: impl AsyncFn(&Simulated)) {
    for seed in 0..super::number_from_env("HOLDFAST_JITTERS").unwrap_or(3) {
        World::run(seed, async |world| {
            let server = Simulated::new(&world.resolver.clock);
            server.data().round_trip = Duration::from_millis(2);
            test(&server).await;
        });
    }
}

async fn wait(span: &str) {
    tokio::time::sleep(config::parse_duration(span).unwrap()).await;
}

/// The names that the server has a value for, each after its zone.
fn shared_names(server: &Simulated) -> Vec<String> {
    let data = server.data();
    let names = data.values.keys().filter_map(|key| key.strip_prefix("holdfast:{holdfast}:1:"));
    names.filter(|name| *name != "epoch").map(str::to_owned).collect()
}

/// It has the discovery zone `consul` at the upstream `registry`, and `.` at `default`.
struct Host {
    world: World,
    server: Simulated,
    _session: AbortOnDropHandle<()>,
}

impl Host {
    /// `keys` are top-level keys, as TOML.
    async fn start(server: &Simulated, keys: &str) -> Self {
        let mut world = World::new();
        let config = Self::config(&mut world, keys);
        world.configure(config);
        let _session = Self::connect(&world, server).await;
        let host = Self { world, server: server.clone(), _session };
        host.registry(|registry| registry.soa = Some((0, 0)));
        host
    }

    /// A host that has looked up [`WEB`] in a registry that has `records`, and has written it.
    async fn veteran(server: &Simulated, keys: &str, records: &str) -> Self {
        let host = Self::start(server, keys).await;
        host.has(records);
        host.ask(WEB).await;
        wait("1s").await;
        host
    }

    /// A host that starts while its registry has this `health`.
    async fn newcomer(server: &Simulated, keys: &str, health: Health) -> Self {
        let host = Self::start(server, keys).await;
        host.registry_is(health);
        host
    }

    fn config(world: &mut World, keys: &str) -> Config {
        let [registry, default] = ["registry", "default"].map(|name| world.network.address(name));
        let text = format!(
            "shared-cache = 'redis://192.0.2.99'\n{keys}
             [[zone]]\nname = 'consul'\nupstreams = '{registry}'\ndiscovery = true
             [[zone]]\nname = '.'\nupstreams = '{default}'"
        );
        config::parse(&text).unwrap()
    }

    async fn connect(world: &World, server: &Simulated) -> AbortOnDropHandle<()> {
        let session = tokio::spawn(world.resolver.fleet.run(server.clone(), "holdfast"));
        wait("20ms").await;
        AbortOnDropHandle::new(session)
    }

    /// With a state file, and a wall clock that is `set_back` during the `downtime`.
    async fn restart(&mut self, downtime: Duration, set_back: Duration) {
        self._session.abort();
        self.world.restart(None, downtime, set_back).await;
        self._session = Self::connect(&self.world, &self.server).await;
    }

    fn registry(&self, change: impl FnOnce(&mut Upstream)) {
        self.world.network.change("registry", change).unwrap();
    }

    fn registry_is(&self, health: Health) {
        self.registry(|registry| registry.health = health);
    }

    /// Gives each record to the upstream of its zone.
    fn has(&self, records: &str) {
        let (ours, others) = text::records(records)
            .unwrap()
            .into_iter()
            .partition(|record| record.name.iter().next_back() == Some(b"consul"));
        self.registry(|registry| registry.records.set(ours));
        self.world.network.change("default", |default| default.records.set(others));
    }

    fn lacks(&self, name: &str) {
        self.registry(|registry| registry.records.remove(&text::name(name).unwrap(), None));
    }

    async fn ask(&self, query: &str) -> String {
        self.ask_timed(query).await.0
    }

    /// The reply as a scenario spells it, and the milliseconds that it took.
    async fn ask_timed(&self, query: &str) -> (String, u128) {
        let answer = self.world.ask(&query.parse().unwrap()).await;
        let reply = text::of_reply(&answer.reply);
        let failed = answer.reply.metadata.response_code == ResponseCode::ServFail;
        (if failed { "SERVFAIL".to_owned() } else { reply }, answer.wait.as_millis())
    }
}

/// What a host gets for `query` that starts now, with a registry that fails.
async fn newcomer_gets(server: &Simulated, query: &str) -> String {
    Host::newcomer(server, "", FAILING).await.ask(query).await
}
