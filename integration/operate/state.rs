//! The state file, through restarts, crashes and a full disk.

use super::*;

tests![
    a_restart_in_an_outage_loses_no_answer,
    what_was_flushed_stays_away_after_a_crash,
    a_crash_during_a_save_leaves_the_last_good_file,
    a_full_disk_leaves_the_last_good_file,
    a_place_that_cannot_be_written_is_named_at_start,
    an_unusable_file_is_set_aside,
    answers_of_other_upstreams_are_loaded_as_fallbacks,
];

const STATE_FILE: &str = "state-file = 'state'";

/// The set-up of a resolver that has saved [`WEB`] and stopped, and its silent registry.
fn saved_in_an_outage(keys: &str) -> (Setup, Upstream) {
    let (holdfast, registry) = outage(keys);
    let setup = holdfast.setup.clone();
    holdfast.stop();
    (setup, registry)
}

fn a_restart_in_an_outage_loses_no_answer() {
    let (setup, _registry) = saved_in_an_outage(STATE_FILE);
    assert_eq!(mode(setup.path("state")), 0o600);
    let reply = setup.start().ask(WEB, A);
    assert_eq!((reply.data(), reply.is_stale()), (vec![ADDRESS.into()], true));
}

fn what_was_flushed_stays_away_after_a_crash() {
    let (setup, _registry) = saved_in_an_outage(STATE_FILE);
    let holdfast = setup.start();
    assert_eq!(holdfast.run("flush --all").success(), "Removed 1 entry.\n");
    holdfast.wait_for_metric("snapshots_total result=ok", 1);
    drop(holdfast);
    assert!(held(&setup.start()).is_empty());
}

fn a_crash_during_a_save_leaves_the_last_good_file() {
    let (holdfast, _upstream) = well_filled(Setup::new().with(STATE_FILE));
    let (setup, draft) = (holdfast.setup.clone(), holdfast.setup.path("state.tmp"));
    holdfast.stop();
    wait_until("a kill lands in the middle of a save", || {
        let mut holdfast = setup.start();
        holdfast.signal(SIGTERM);
        while !draft.exists() && holdfast.exit_status().is_none() {}
        drop(holdfast);
        draft.exists()
    });
    let holdfast = setup.start();
    assert_eq!(held(&holdfast).len(), FILLED);
    holdfast.stop();
    assert!(!draft.exists(), "the next run clears up");
}

fn a_full_disk_leaves_the_last_good_file() {
    let _host = Namespace::enter();
    run_to_end(tool("mount").args("--no-mtab -t tmpfs -o size=256k tmpfs /mnt".split(' ')))
        .success();
    let (setup, _registry) = saved_in_an_outage("state-file = '/mnt/state'");
    fs::write("/mnt/filler", vec![1; 1 << 20]).unwrap_err();

    let log = setup.start().stop();
    assert_contains(&log, ["cannot save the state file", "No space left"]);
    assert!(!Path::new("/mnt/state.tmp").exists());
    assert_eq!(setup.start().ask(WEB, A).data(), [ADDRESS]);
}

fn a_place_that_cannot_be_written_is_named_at_start() {
    let holdfast = Setup::new().with("state-file = '/proc/absent/state'").start();
    let warning = holdfast.wait_for_log("a restart will lose the cache");
    assert_contains(&warning, ["WARN", "/proc/absent/state"]);
}

fn an_unusable_file_is_set_aside() {
    let (setup, _registry) = saved_in_an_outage(STATE_FILE);
    let good = fs::read(setup.path("state")).unwrap();
    let newer = [&good[..8], &3_u32.to_be_bytes(), &good[12..]].concat();
    for (bytes, reason, aside) in [
        (&good[..good.len() - 1], "it is damaged", "state.bad"),
        (b"something else altogether", "it is not a holdfast state file", "state.bad"),
        (&newer, "it has format version 3", "state.v3"),
    ] {
        fs::write(setup.path("state"), bytes).unwrap();
        let holdfast = setup.start();
        assert_contains(&holdfast.wait_for_log(reason), ["WARN", aside]);
        assert_eq!(fs::read(setup.path(aside)).unwrap(), bytes);
        assert!(held(&holdfast).is_empty());
    }
}

fn answers_of_other_upstreams_are_loaded_as_fallbacks() {
    let (setup, _registry) = saved_in_an_outage(STATE_FILE);
    let holdfast = setup.consul(free_addr(), "").start();
    holdfast.wait_for_log("expired=0 rerouted=0");
    assert_contains(&holdfast.run("dump").success(), ["web.service.consul. A  stale"]);
    assert_eq!(holdfast.ask(WEB, A).data(), [ADDRESS]);
}
