//! `make soak`: steady load on two resolvers while their upstreams fail in every way. One resolver
//! lives throughout, so that a leak shows; the other is restarted and killed.

mod clock;
mod faults;
mod judge;
mod load;
mod records;
mod usage;

use std::process::Command;
use std::time::Duration;
use std::{env, thread};

use crate::support::*;
use clock::now;
use faults::{CYCLE, Replicas, Weather};
use judge::Judge;
use records::WINDOW;
use usage::Usage;

tests![answers_stay_right_and_usage_flat_through_faults];

/// In seconds. They share no factor with the cycle, so that they meet every part of it.
const RELOAD_EVERY: u64 = 7;
const RESTART_EVERY: u64 = 11;

fn answers_stay_right_and_usage_flat_through_faults() {
    let Ok(seconds) = env::var("HOLDFAST_SOAK_SECONDS") else {
        skip_even_in_ci("`make soak` runs it".into());
    };
    let seconds = seconds.parse().expect("HOLDFAST_SOAK_SECONDS is a number");
    assert!(seconds >= CYCLE, "the faults take {CYCLE} s to come round");

    let _host = Namespace::enter();
    let mut replicas = Replicas::new();
    let [steady, mut restarted] = [(); 2].map(|()| start(&setup(&replicas)));
    let (steady_judge, restarted_judge) = (Judge::new(false), Judge::new(true));
    let mut usage = Usage::default();

    thread::scope(|scope| {
        let end = Duration::from_secs(seconds);
        for (holdfast, judge, rate) in
            [(&steady, &steady_judge, 300), (&restarted, &restarted_judge, 60)]
        {
            let address = holdfast.setup.listeners.dns;
            scope.spawn(move || load::run(address, rate, end, judge));
        }
        scope.spawn(|| every(RELOAD_EVERY, seconds, |round| reload(&steady, round)));
        scope.spawn(|| {
            every(RESTART_EVERY, seconds, |round| restart(&mut restarted, round, &restarted_judge));
        });
        every(1, seconds, |second| {
            replicas.bring(Weather::at(Duration::from_secs(second)));
            usage.sample(&steady);
            if second % CYCLE == 0 {
                println!("{second:5} s  {usage}; {steady_judge}");
            }
        });
    });

    println!("Steady, with {} reloads: {steady_judge}", steady.metric("reloads_total result=ok"));
    println!("With {} restarts: {restarted_judge}", (seconds - 1) / RESTART_EVERY);
    steady_judge.conclude();
    restarted_judge.conclude();
    usage.conclude();
    steady.stop();
}

fn every(period: u64, end: u64, mut act: impl FnMut(u64)) {
    for round in 1..end.div_ceil(period) {
        thread::sleep(Duration::from_secs(round * period).saturating_sub(now()));
        act(round);
    }
}

fn setup(replicas: &Replicas) -> Setup {
    let [first, second] = replicas.addresses();
    let upstreams = format!("upstreams = ['{first}', '{second}']");
    Setup::new()
        .with(&format!("serve-stale-ttl = '{WINDOW:?}'\ncache-size = '2MiB'\nstate-file = 'state'"))
        .zone(".", first, &upstreams)
        .consul(first, &upstreams)
}

fn start(setup: &Setup) -> Holdfast {
    let mut command = Command::new(env::var_os("HOLDFAST_BINARY").unwrap_or(BINARY.into()));
    Holdfast::adopt(setup, Process::spawn(command.args(setup.command().get_args())))
}

/// A new size makes it move every entry.
fn reload(holdfast: &Holdfast, round: u64) {
    holdfast.setup.clone().with(&format!("cache-size = '{}MiB'", 2 + round % 2)).write();
    holdfast.run("reload").success();
}

fn restart(holdfast: &mut Holdfast, round: u64, judge: &Judge) {
    let is_crash = round.is_multiple_of(3);
    holdfast.signal(if is_crash { SIGKILL } else { SIGTERM });
    let status = holdfast.wait();
    assert!(is_crash || status.success(), "{status}");
    if is_crash {
        judge.excuse_lost_cache();
    }
    *holdfast = start(&holdfast.setup);
}
