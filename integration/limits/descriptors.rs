//! Too few file descriptors.

use std::thread;
use std::time::Duration;

use super::siege::{Siege, connect_as};
use crate::support::*;

tests![a_low_limit_is_shared_out, running_out_neither_spins_nor_kills_it];

fn a_low_limit_is_shared_out() {
    let siege = Siege::start_with(|setup| {
        Holdfast::adopt(&setup, Process::spawn(&mut setup.command_under("prlimit --nofile=256")))
    });
    siege.wait_for_log("ulimit -n");
    let (server, mut held) = (siege.setup.listeners.dns, Vec::new());
    siege.tenfold(|round| {
        siege.flood((0..128).map(|index| format!("silent{round}-{index}.test")));
        held.extend((0..64).map(|client| connect_as(client, server)));
    });
    siege.wait_for_metric("refresh_failures_total reason=overloaded", 1);
    assert_eq!(siege.metric("connections_closed_total reason=accept_error"), 0.0);
}

fn running_out_neither_spins_nor_kills_it() {
    let siege = Siege::start();
    let set_limit = |limit: usize| {
        let options = [format!("--pid={}", siege.id()), format!("--nofile={limit}:")];
        run_to_end(tool("prlimit").args(options)).success();
    };
    set_limit(3);
    let mut queued = siege.over(Transport::Tcp).connect();
    queued.send(&query("known.test", A));
    siege.wait_for_log("cannot accept a connection");
    assert_eq!(siege.ask("known.test", A).data(), [ADDRESS]);
    assert_eq!(siege.ask("unknown.test", A).rcode(), ServFail);

    let before = cpu_time(&siege);
    thread::sleep(Duration::from_secs(2));
    let spent = cpu_time(&siege) - before;
    assert!(spent < Duration::from_millis(200), "{spent:?}");

    set_limit(1024);
    assert_eq!(queued.receive().data(), [ADDRESS]);
    siege.wait_for_metric("connections_closed_total reason=accept_error", 1);
    siege.assert_unharmed();
}

fn cpu_time(process: &Process) -> Duration {
    const TICK: Duration = Duration::from_millis(10);
    let stat = process.proc("stat");
    let user_and_system = stat.split(' ').skip(13).take(2);
    user_and_system.map(|ticks| TICK * ticks.parse().unwrap()).sum()
}
