//! What a fleet of 4,000 hosts, each using 200 services at TTL 0, costs the server.
//!
//! The hosts here are the real queues and sessions without a resolver. To save time only 20 run, and
//! their commands are scaled up. `HOLDFAST_HOSTS=4000` runs them all.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::time::sleep;

use super::*;
use crate::base::clock::Clock;
use crate::base::jitter;
use crate::fleet::simulated::Simulated;
use crate::fleet::{Fleet, LocalZone, SharedAnswer, SharedZone};

const FLEET: u64 = 4000;
const SERVICES: usize = 200;
const BUDGET: u64 = 5000;

#[test]
fn a_quiet_fleet_is_far_within_the_budget() {
    let rate = commands_a_second(HOUR, |_, _, _| {});
    assert!(rate < BUDGET / 2, "{rate}");
}

#[test]
fn a_window_of_five_seconds_is_within_the_budget() {
    let rate = commands_a_second(Duration::from_secs(5), |_, _, _| {});
    assert!(rate < BUDGET, "{rate}");
}

#[test]
fn a_change_every_second_that_every_host_sees_is_within_the_budget() {
    let rate = commands_a_second(HOUR, |services, hosts, clock| {
        let name = services.change_one();
        hosts.iter().for_each(|host| host.changed(&name, clock.now()));
    });
    assert!(rate < BUDGET, "{rate}");
}

#[test]
fn an_outage_in_which_every_host_wants_every_name_is_within_the_budget() {
    let rate = commands_a_second(HOUR, |services, hosts, clock| {
        for (name, _) in services.items.lock().iter().filter(|_| jitter::within(0..5) == 0) {
            hosts.iter().for_each(|host| drop(host.read(name, true, clock.now())));
        }
    });
    assert!(rate < BUDGET, "{rate}");
}

/// The whole fleet's rate once its hosts have used up their bursts.
fn commands_a_second(
    window: Duration,
    every_second: impl Fn(&Services, &[Arc<SharedZone>], &Clock),
) -> u64 {
    const WARM_UP: u64 = 90;
    const MEASURED: u64 = 240;
    let count = std::env::var("HOLDFAST_HOSTS").map_or(20, |count| count.parse().unwrap());
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    jitter::seed(1);
    runtime.enable_time().start_paused(true).build().unwrap().block_on(async {
        let clock = Clock::paused();
        let (server, services) = (Simulated::new(&clock), Arc::new(Services::new(window, &clock)));
        let hosts = Vec::from_iter((0..count).map(|_| {
            let fleet = Fleet::new(clock.clone());
            let zone = fleet.zone(name("consul"), Arc::downgrade(&services) as _);
            fleet.set_zones(vec![zone.clone()]);
            tokio::spawn(fleet.run(server.clone(), "holdfast"));
            zone
        }));
        for second in 0..WARM_UP + MEASURED {
            if second == WARM_UP {
                server.data().counts = Default::default();
            }
            every_second(&services, &hosts, &clock);
            sleep(Duration::from_secs(1)).await;
        }
        let counts = server.data().counts;
        let scaled = |of_these: u64| of_these * FLEET / count / MEASURED;
        // However many hosts repeat an answer, it is stored about once a second at most.
        let sets = scaled(counts.sets).min(2 * SERVICES as u64).max(counts.sets / MEASURED);
        let rate = scaled(counts.other_commands) + sets;
        println!("{rate} commands a second, {} keys", scaled(counts.keys));
        assert!(counts.sets > 0);
        rate
    })
}

/// What every host has just confirmed, whenever it is asked.
struct Services {
    items: Mutex<Vec<(Name, Item)>>,
    window: Duration,
    clock: Clock,
}

impl Services {
    fn new(window: Duration, clock: &Clock) -> Self {
        let names = (0..SERVICES).map(|number| name(&format!("s{number:03}.service.consul")));
        let items = names.map(|name| (name.clone(), any_members(&name)));
        Self { items: Mutex::new(items.collect()), window, clock: clock.clone() }
    }

    fn change_one(&self) -> Name {
        let (name, item) = &mut self.items.lock()[jitter::within(0..SERVICES as u64) as usize];
        *item = any_members(name);
        name.clone()
    }
}

fn any_members(name: &Name) -> Item {
    item(name, &addresses(&jitter::bits().to_be_bytes()[..3], Time(0)), Scope::Type)
}

impl LocalZone for Services {
    fn window(&self) -> Duration {
        self.window
    }

    fn confirmed_since(&self, _: Time) -> Vec<Name> {
        self.items.lock().iter().map(|(name, _)| name.clone()).collect()
    }

    fn items(&self, name: &Name) -> Vec<Item> {
        let (items, now) = (self.items.lock(), self.clock.now());
        let mut item = items[items.partition_point(|(other, _)| other < name)].1.clone();
        (item.confirmed, item.expires) = (now, now + self.window);
        vec![item]
    }

    fn take(&self, _: &SharedAnswer) -> Option<bool> {
        Some(false)
    }
}
