//! Making up a history, and recording what the resolver does in it.

use std::time::Duration;

use futures_util::FutureExt;
use hickory_proto::op::{Query, ResponseCode};
use hickory_proto::rr::RecordType;
use strum::VariantArray;
use tokio::task::JoinSet;
use tokio::time::sleep;

use super::seen::Seen;
use super::universe::{Settings, WATCHED_AGENT, ZONES, one_in, pick, service_of, zone_of};
use crate::base::counters::Tally;
use crate::base::jitter;
use crate::cache::Selector;
use crate::config;
use crate::testing::world::{
    AaaaHabit, Answer, Ask, Condition, Event, Health, Upstream, World, text,
};

const STEPS: usize = 70;
const TTLS: &[u32] = &[0, 0, 1, 2, 4, 10];
const CRAMPED_BYTES: u64 = 2500;

pub struct History {
    pub events: Vec<(Duration, Event)>,
    /// One for each [`Event::Configured`].
    pub settings: Vec<Settings>,
}

impl History {
    pub async fn unfold(world: World, seen: &Tally<Seen>) -> Self {
        let mut author = Author {
            world,
            seen,
            settings: Settings { ports: [53; 3], cramped: one_in(6), ..Settings::default() },
            past_settings: Vec::new(),
            clients: JoinSet::new(),
            serial: 0,
            evicted: 0,
            favourite: pick(&[any_name(), ZONES[0].names[0], ZONES[1].names[0]]),
        };
        author.begin();
        for _ in 0..STEPS {
            author.step().await;
        }
        author.finish_clients().await;
        Self { events: author.world.trace.take(), settings: author.past_settings }
    }

    pub fn lines(&self) -> impl Iterator<Item = String> {
        let mut settings = self.settings.iter();
        self.events.iter().map(move |(time, event)| match event {
            Event::Configured => format!("{time:>9.3?} {event}: {:?}", settings.next().unwrap()),
            _ => format!("{time:>9.3?} {event}"),
        })
    }
}

struct Author<'a> {
    world: World,
    seen: &'a Tally<Seen>,
    settings: Settings,
    past_settings: Vec<Settings>,
    clients: JoinSet<Answer>,
    /// Tells clients apart, and makes each change's addresses new.
    serial: u16,
    evicted: u64,
    /// Gets a good share of the attention, since faults need several things to befall one name.
    favourite: &'static str,
}

impl Author<'_> {
    fn begin(&mut self) {
        self.settings.shuffle();
        self.configure();
        for zone in &ZONES {
            zone.upstreams.iter().for_each(|upstream| self.change(upstream, heal));
            zone.names.iter().for_each(|name| self.change_records(name));
        }
    }

    async fn step(&mut self) {
        let name = if one_in(2) { self.favourite } else { any_name() };
        let upstreams = ZONES[zone_of(name)].upstreams;
        match jitter::within(0..100) {
            0..42 => self.ask(name),
            42..58 => sleep(Duration::from_millis(jitter::within(1..600))).await,
            58..69 => sleep(Duration::from_millis(jitter::within(600..4000))).await,
            69..79 => self.change_records(name),
            79..82 => self.change(pick(upstreams), harm),
            82..87 => upstreams.iter().for_each(|upstream| self.change(upstream, harm)),
            87..92 => upstreams.iter().for_each(|upstream| self.change(upstream, heal)),
            92..94 => self.change(WATCHED_AGENT, upset_registry),
            94..96 => self.flush(name),
            96 => self.reload(),
            97 => self.restart().await,
            98 => self.suspend().await,
            _ => sleep(Duration::from_secs(jitter::within(5..20))).await,
        }
        // The model dates a refresh by its first send, so that must come before the next step.
        tokio::task::yield_now().await;
        if self.settings.cramped {
            let evictions = self.evictions();
            (self.evicted..evictions).for_each(|_| self.seen.count(Seen::Eviction));
            self.evicted = evictions;
        }
    }

    fn ask(&mut self, name: &str) {
        let qtype = if one_in(4) { RecordType::AAAA } else { RecordType::A };
        let mut ask = Ask::new(Query::query(text::name(name).unwrap(), qtype));
        ask.message.edns.iter_mut().for_each(|edns| edns.flags_mut().dnssec_ok = one_in(6));
        ask.message.metadata.id = self.next_serial();
        // A hit is recorded now, since the next step may take away what it was made of.
        let mut answer = Box::pin(self.world.ask(&ask));
        if answer.as_mut().now_or_never().is_none() {
            self.clients.spawn(answer);
        }
    }

    /// Now and then a zone's last upstream misses the change, and lags until the next.
    fn change_records(&mut self, name: &str) {
        let (ttl, host) = (pick(TTLS), self.next_serial());
        let records = match jitter::within(0..10) {
            0 => None,
            1..4 if service_of(name).is_none() => {
                Some(format!("{name} {ttl} CNAME {}", any_name()))
            }
            4 if service_of(name).is_none() => Some(format!("{name} {ttl} AAAA 2001:db8::{host}")),
            // A gives the address and AAAA the alias, as Consul does if one member is a host name.
            5 if service_of(name).is_none() => {
                Some(format!("{name} {ttl} A 10.0.0.{host}, {name} {ttl} CNAME {}", any_name()))
            }
            _ => Some(format!("{name} {ttl} A 10.0.0.{host} + 10.0.1.{host}")),
        };
        let records = records.map_or(Vec::new(), |records| text::records(&records).unwrap());
        let (upstreams, name) = (ZONES[zone_of(name)].upstreams, text::name(name).unwrap());
        for upstream in &upstreams[..if one_in(6) { 1 } else { upstreams.len() }] {
            self.change(upstream, |upstream| {
                upstream.records.remove(&name, None);
                upstream.records.set(records.clone());
            });
        }
    }

    fn flush(&self, name: &str) {
        self.seen.count(Seen::Flush);
        self.world.flush(match jitter::within(0..7) {
            0 => Selector::Stale,
            1 => Selector::Below(ZONES[zone_of(name)].name.parse().unwrap()),
            2 => Selector::Name(name.parse().unwrap(), "A".parse().ok()),
            3 => Selector::All,
            _ => Selector::Name(name.parse().unwrap(), None),
        });
    }

    fn reload(&mut self) {
        self.seen.count(Seen::Reload);
        self.settings.shuffle();
        self.settings.ports.iter_mut().for_each(|port| *port += u16::from(one_in(6)));
        self.configure();
    }

    /// A state file's order is random. In a cramped cache that would decide what is evicted, and the
    /// seed would no longer decide the history.
    async fn restart(&mut self) {
        if !self.settings.cramped {
            self.seen.count(Seen::Restart);
            self.finish_clients().await;
            let [downtime, set_back] =
                [3000, 9000].map(|most| Duration::from_millis(jitter::within(0..most)));
            self.world.restart(None, downtime, set_back).await;
        }
    }

    /// No deadline can be kept for a client that is suspended too.
    async fn suspend(&mut self) {
        self.seen.count(Seen::Suspend);
        self.finish_clients().await;
        self.world.resolver.clock.suspend(Duration::from_millis(jitter::within(1..20_000)));
    }

    /// The store evicts lazily. Asking for the count has it catch up.
    fn evictions(&self) -> u64 {
        self.world.resolver.routes().zones().iter().map(|zone| zone.store.usage().evictions).sum()
    }

    fn configure(&mut self) {
        let Settings { window, client_timeout, reply_ttl, keep_warm, watch, ports, cramped } =
            self.settings;
        // Names come and go at random here. The histories of `outages` are those with the wipe guard.
        let mut file = format!(
            "wipe-guard = false\nserve-stale-ttl = {}\nserve-stale-reply-ttl = {reply_ttl}\nkeep-warm = {}\n\
             serve-stale-client-timeout = {:?}\n",
            window.as_secs(),
            keep_warm.as_secs(),
            client_timeout.map_or("auto".into(), |timeout| timeout.as_millis().to_string()),
        );
        let mut address = |upstream| self.world.network.address(upstream);
        for (zone, port) in ZONES.iter().zip(ports) {
            let upstreams = zone.upstreams.iter().map(|each| format!("{}:{port}", address(each)));
            let upstreams = Vec::from_iter(upstreams);
            file += &format!("[[zone]]\nname = {:?}\nupstreams = {upstreams:?}\n", zone.name);
            file += &format!("discovery = {}\n", zone.discovery);
            if watch && zone.discovery {
                file += &format!("watch = \"http://{}\"\n", address(WATCHED_AGENT));
            }
        }
        let mut config = config::parse(&file).unwrap();
        if cramped {
            config.server.cache_size = CRAMPED_BYTES;
        }
        self.world.configure(config);
        self.past_settings.push(self.settings.clone());
    }

    fn change(&self, upstream: &str, change: impl FnOnce(&mut Upstream)) {
        self.world.network.change(upstream, change).unwrap();
    }

    async fn finish_clients(&mut self) {
        std::mem::take(&mut self.clients).join_all().await;
    }

    fn next_serial(&mut self) -> u16 {
        self.serial += 1;
        self.serial
    }
}

fn any_name() -> &'static str {
    pick(pick(&[0, 0, 1, 2].map(|zone| ZONES[zone].names)))
}

fn heal(upstream: &mut Upstream) {
    (upstream.health, upstream.loss_percent) = (Health::Healthy, 0);
    (upstream.delay, upstream.spread_ms) = (Duration::from_millis(1), pick(&[0, 20, 150]));
    upstream.aaaa =
        pick(&[AaaaHabit::Empty, AaaaHabit::Empty, AaaaHabit::Denies, AaaaHabit::GivesA]);
    upstream.soa = Some((pick(TTLS), 60));
}

fn harm(upstream: &mut Upstream) {
    match jitter::within(0..12) {
        0..3 => upstream.health = Health::Silent,
        3..5 => {
            upstream.health =
                Health::Failing(pick(&[ResponseCode::ServFail, ResponseCode::Refused]))
        }
        5..7 => {
            upstream.health =
                pick(&[Health::Unreachable, Health::Garbled, Health::Referring, Health::Curt])
        }
        7 => upstream.health = pick(&[Health::Stale, Health::Stale, Health::Misnumbered]),
        8 => upstream.loss_percent = 50,
        _ => upstream.spread_ms = pick(&[900, 900, 5000]),
    }
}

fn upset_registry(agent: &mut Upstream) {
    match jitter::within(0..6) {
        0 => agent.catalog.rewind(),
        1..3 => agent.catalog.condition = Condition::Healthy,
        _ => agent.catalog.condition = pick(Condition::VARIANTS),
    }
}
