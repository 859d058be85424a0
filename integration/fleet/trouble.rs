//! A server that is frozen, full, emptied or gone.

use super::*;

tests![
    a_frozen_server_shows_as_down_and_gets_what_it_missed,
    a_full_server_shows_as_rejecting_and_is_still_read,
    an_emptied_server_is_filled_again,
    a_server_that_restarts_gets_the_answers_and_the_flushes_that_it_missed,
];

const DB: &str = "db.service.consul";

fn a_frozen_server_shows_as_down_and_gets_what_it_missed() {
    let redis = Redis::start("");
    let veteran = Veteran::start(&redis.key());
    veteran.share(WEB);
    redis.process.signal(SIGSTOP);
    assert_eq!(veteran.holdfast.ask(DB, A).data(), [ADDRESS]);
    wait_for_state(&veteran.holdfast, "down");
    veteran.holdfast.wait_for_log("the shared cache is down");
    assert_eq!(veteran.holdfast.metric("shared_cache_up"), 0.0);
    assert!(veteran.holdfast.run("status").success().contains("down: "));

    let late = "late.service.consul";
    assert_eq!(veteran.holdfast.ask(late, A).data(), [ADDRESS]);
    veteran.registry.set_silent(true);
    assert!(veteran.holdfast.ask(WEB, A).is_stale());
    redis.process.signal(SIGCONT);
    wait_for_state(&veteran.holdfast, "up");
    redis.wait_for_key(DB);
    redis.wait_for_key(late);
}

fn a_full_server_shows_as_rejecting_and_is_still_read() {
    let redis = Redis::start("");
    let veteran = Veteran::start(&redis.key());
    veteran.share(WEB);
    redis.run::<()>("CONFIG SET maxmemory 1");
    assert_eq!(veteran.holdfast.ask(DB, A).data(), [ADDRESS]);
    wait_for_state(&veteran.holdfast, "rejecting");
    wait_for_error(&veteran.holdfast, "OOM");
    veteran.assert_newcomer_gets(WEB);

    redis.run::<()>("CONFIG SET maxmemory 0");
    redis.wait_for_key(DB);
    wait_for_state(&veteran.holdfast, "up");
}

fn an_emptied_server_is_filled_again() {
    let redis = Redis::start("");
    let veteran = Veteran::start(&redis.key());
    veteran.share(WEB);
    veteran.registry.set_silent(true);
    redis.run::<()>("SCRIPT FLUSH");
    redis.run::<()>("FLUSHALL");
    redis.wait_for_key(WEB);
    veteran.assert_newcomer_gets(WEB);
}

fn a_server_that_restarts_gets_the_answers_and_the_flushes_that_it_missed() {
    let mut redis = Redis::start("");
    let [veteran, other] = [(); 2].map(|()| Veteran::start(&redis.key()));
    veteran.share(WEB);
    other.share(DB);
    redis.kill();
    wait_for_state(&veteran.holdfast, "down");
    let said = veteran.holdfast.run(&format!("flush {DB}")).success();
    assert!(said.contains("has not reached the shared cache"), "{said}");
    assert_eq!(status(&veteran.holdfast)["unsent_flushes"], 1);

    drop(other);
    redis.restart();
    redis.wait_for_key(WEB);
    redis.wait_for_key(DB);
    wait_until("the flush is sent", || status(&veteran.holdfast)["unsent_flushes"] == 0);
    veteran.assert_newcomer_gets(WEB);
}
