//! Seeded random histories, each held against a model of what the resolver may and must do.

mod history;
mod model;
mod outages;
mod seen;
mod universe;

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use super::number_from_env;
use super::world::World;
use crate::base::counters::Tally;
use history::History;
use seen::Seen;

const DEFAULT_HISTORIES: u64 = 200;

#[test]
fn random_histories_keep_to_the_model() {
    let first = number_from_env("HOLDFAST_SEED").unwrap_or(0);
    let count = number_from_env("HOLDFAST_HISTORIES").unwrap_or(DEFAULT_HISTORIES);
    let (next, seen, started) = (AtomicU64::new(0), Tally::default(), Instant::now());
    let first_failure = || {
        let turns = std::iter::repeat_with(|| next.fetch_add(1, Relaxed));
        let mut seeds = turns.take_while(|turn| *turn < count).map(|turn| first + turn);
        let failure = seeds.find_map(|seed| Some((seed, check(seed, &seen).err()?)));
        next.store(count, Relaxed);
        failure
    };
    let failure = std::thread::scope(|scope| {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let workers = Vec::from_iter((0..cores).map(|_| scope.spawn(first_failure)));
        workers.into_iter().filter_map(|worker| worker.join().unwrap()).min()
    });
    if let Some((seed, report)) = failure {
        panic!("{report}\nrepeat it with HOLDFAST_SEED={seed} HOLDFAST_HISTORIES=1");
    }

    println!("{count} histories from seed {first} in {:.1?}", started.elapsed());
    for (kind, times) in seen.iter() {
        println!("{times:>12} {kind:?}");
        assert!(times > 0 || count < DEFAULT_HISTORIES, "no history had a {kind:?}");
    }
}

/// Long runs found these, each of which one history in many thousands meets.
#[test]
fn rare_histories_keep_to_the_model() {
    for seed in [13_394, 23_067, 24_706, 122_953, 184_862] {
        check(seed, &Tally::default()).unwrap_or_else(|report| panic!("seed {seed}\n{report}"));
    }
}

#[test]
fn a_seed_repeats_its_history() {
    let story = |seed| history(seed, &Tally::default()).lines().collect::<Vec<_>>();
    for seed in 0..8 {
        assert_eq!(story(seed), story(seed));
    }
    assert_ne!(story(0), story(1));
}

fn history(seed: u64, seen: &Tally<Seen>) -> History {
    World::run(seed, async |world| History::unfold(world, seen).await)
}

/// On a breach, the history up to it.
fn check(seed: u64, seen: &Tally<Seen>) -> Result<(), String> {
    let history = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| history(seed, seen)));
    let history = history.map_err(|_| "the history panicked, as printed above")?;
    model::check(&history, seen).map_err(|(index, breach)| {
        format!("{}\n^ {breach:#}", Vec::from_iter(history.lines().take(index + 1)).join("\n"))
    })
}
