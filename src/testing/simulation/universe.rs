//! The zones and names that every history is about, and the settings that vary.

use std::time::Duration;

use crate::base::jitter;

pub struct Zone {
    pub name: &'static str,
    pub upstreams: &'static [&'static str],
    pub names: &'static [&'static str],
    pub discovery: bool,
}

pub const ZONES: [Zone; 3] = [
    Zone { name: "sd", upstreams: &["dns"], names: &["a.sd", "b.sd", "c.sd"], discovery: false },
    Zone {
        name: "consul",
        upstreams: &[WATCHED_AGENT, "replica"],
        names: &["web.service.consul", "web.query.consul"],
        discovery: true,
    },
    Zone { name: ".", upstreams: &["near", "far"], names: &["x.net", "y.net"], discovery: false },
];
pub const WATCHED_AGENT: &str = "agent";

/// The index of the zone that has `name`.
pub fn zone_of(name: &str) -> usize {
    ZONES.iter().position(|zone| zone.names.contains(&name)).expect("a name of the universe")
}

/// The service that a watch knows `name` as.
pub fn service_of(name: &str) -> Option<&str> {
    name.strip_suffix(".service.consul")
}

/// What a reload may change. Times are short, so that a minute holds many lifetimes.
#[derive(Debug, Clone, Default)]
pub struct Settings {
    pub window: Duration,
    /// `None` is `"auto"`.
    pub client_timeout: Option<Duration>,
    pub reply_ttl: u32,
    pub keep_warm: Duration,
    pub watch: bool,
    /// For each zone. To the resolver, another port is another upstream.
    pub ports: [u16; 3],
    /// The cache has room for a name or two in each zone.
    pub cramped: bool,
}

pub const RETRY_INTERVAL: Duration = Duration::from_secs(5);
pub const DISCOVERY_NEGATIVE_TTL: u32 = 5;

impl Settings {
    pub fn shuffle(&mut self) {
        self.window = Duration::from_secs(pick(&[0, 2, 6, 6, 20, 20, 3600]));
        self.client_timeout =
            pick(&[Some(0), Some(100), Some(500), Some(500), None]).map(Duration::from_millis);
        self.reply_ttl = pick(&[2, 30]);
        self.keep_warm = Duration::from_secs(pick(&[0, 0, 8]));
        self.watch = one_in(2);
    }
}

pub fn pick<T: Copy>(choices: &[T]) -> T {
    choices[jitter::within(0..choices.len() as u64) as usize]
}

pub fn one_in(odds: u64) -> bool {
    jitter::within(0..odds) == 0
}
