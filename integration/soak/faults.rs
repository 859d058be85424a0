//! The two upstreams, and what befalls them each minute.

use std::net::SocketAddr;
use std::time::Duration;

use super::records;
use crate::support::*;

/// In seconds. Each outage outlasts the stale window.
const SCHEDULE: [(u64, Weather); 7] = [
    (0, Weather::Calm),
    (12, Weather::Settled),
    (17, Weather::Lossy),
    (26, Weather::OneKilled),
    (30, Weather::BothSilent),
    (43, Weather::Calm),
    (47, Weather::BothKilled),
];
pub const CYCLE: u64 = 60;
const LOSS_PERCENT: u8 = 30;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Weather {
    Calm,
    /// Calm for so long that no query may fail.
    Settled,
    Lossy,
    OneKilled,
    BothSilent,
    BothKilled,
}

impl Weather {
    pub fn at(time: Duration) -> Self {
        let begun = SCHEDULE.iter().rfind(|(start, _)| *start <= time.as_secs() % CYCLE);
        begun.expect("the schedule starts at 0").1
    }
}

pub struct Replicas {
    listeners: [Listeners; 2],
    running: [Option<Upstream>; 2],
    weather: Weather,
}

impl Replicas {
    pub fn new() -> Self {
        let listeners = [(); 2].map(|()| Listeners::free());
        Self { listeners, running: listeners.map(|on| Some(start(on))), weather: Weather::Calm }
    }

    pub fn addresses(&self) -> [SocketAddr; 2] {
        self.listeners.map(|on| on.dns)
    }

    pub fn bring(&mut self, weather: Weather) {
        if std::mem::replace(&mut self.weather, weather) == weather {
            return;
        }
        let killed = match weather {
            Weather::OneKilled => 1,
            Weather::BothKilled => 2,
            _ => 0,
        };
        self.running[..killed].fill_with(|| None);
        for (replica, on) in self.running.iter_mut().zip(self.listeners).skip(killed) {
            replica.get_or_insert_with(|| start(on)).set_silent(weather == Weather::BothSilent);
        }
        self.lose_packets(if weather == Weather::Lossy { LOSS_PERCENT } else { 0 });
    }

    /// TCP replies are spared: one that was sent again would be older than its receiver can know.
    fn lose_packets(&self, percent: u8) {
        let [first, second] = self.addresses().map(|address| address.port());
        let drop = format!("{{ {first}, {second} }} numgen random mod 100 < {percent} drop");
        let rules = format!(
            "add table ip soak
             add chain ip soak loss {{ type filter hook input priority 0; }}
             flush chain ip soak loss
             add rule ip soak loss meta l4proto {{ tcp, udp }} th dport {drop}
             add rule ip soak loss udp sport {drop}"
        );
        run_to_end(tool("nft").arg(rules)).success();
    }
}

fn start(on: Listeners) -> Upstream {
    Upstream::scripted_on(on, |asked| [records::reply(asked)])
}
