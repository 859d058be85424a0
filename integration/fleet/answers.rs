//! What a fleet shares through a healthy server, and what that costs the server.

use std::time::{Duration, Instant};

use super::*;

tests![
    a_host_of_200_services_sends_under_a_4000th_of_5000_commands_a_second,
    a_newcomer_has_the_fleets_answer_and_explains_it,
    a_flushed_answer_stays_away_from_every_newcomer,
    fleets_with_other_prefixes_or_databases_share_nothing,
    bad_values_are_ignored_and_counted,
    a_reload_starts_and_ends_the_sharing,
    a_host_that_stops_writes_its_last_changes,
];

fn a_newcomer_has_the_fleets_answer_and_explains_it() {
    let redis = Redis::start("");
    let veteran = Veteran::start(&redis.key());
    veteran.share(WEB);
    for key in redis.run::<Vec<String>>("KEYS *") {
        let ttl: i64 = redis.run(&format!("TTL {key}"));
        assert!(key.starts_with("holdfast:") && (1..=3600).contains(&ttl), "{key} {ttl}");
    }

    let newcomer = veteran.newcomer();
    assert!(newcomer.ask_until(WEB, A, |reply| reply.data() == [ADDRESS]).is_stale());
    let explained = newcomer.run(&format!("explain {WEB}")).success();
    assert!(explained.contains("age ") && explained.contains("from the fleet"), "{explained}");
    let shown = newcomer.run("status").success();
    assert!(shown.contains(&format!("{} up", redis.url())), "{shown}");
    assert_eq!(
        newcomer.metric("shared_cache_answers_total"),
        newcomer.metric("stale_answers_total")
    );
    assert_eq!(newcomer.metric("shared_cache_writes_total"), 0.0);
}

fn a_flushed_answer_stays_away_from_every_newcomer() {
    for form in
        [WEB, "web.service.consul A", "--zone service.consul", "--zone consul", "--all", "--stale"]
    {
        let redis = Redis::start("");
        let veteran = Veteran::start(&redis.key());
        veteran.share(WEB);
        let first = veteran.newcomer();
        first.ask_until(WEB, A, |reply| reply.data() == [ADDRESS]);
        first.run(&format!("flush {form}")).success();
        wait_until("the flush is sent", || status(&first)["unsent_flushes"] == 0);
        assert_nothing_shared(&first, WEB);
        assert_nothing_shared(&veteran.newcomer(), WEB);
    }
}

fn fleets_with_other_prefixes_or_databases_share_nothing() {
    let redis = Redis::start("");
    let mut veteran = Veteran::start(&redis.key());
    veteran.share(WEB);
    for keys in [
        redis.key() + "shared-cache-prefix = 'west'",
        format!("shared-cache = '{}/1'", redis.url()),
    ] {
        veteran.keys = keys;
        assert_nothing_shared(&veteran.newcomer(), WEB);
    }
}

fn bad_values_are_ignored_and_counted() {
    let redis = Redis::start("");
    let veteran = Veteran::start(&redis.key());
    veteran.share(WEB);
    let newcomer = veteran.newcomer();
    let web = redis.keys_of(WEB).remove(0);
    for (reason, command) in [
        ("foreign", "SET KEY 192.0.2.66"),
        ("damaged", &format!("COPY {web} KEY")),
        ("oversized", "SETRANGE KEY 10000000 x"),
    ] {
        redis.run::<()>(&command.replace("KEY", &web.replace("web.", &format!("{reason}."))));
        assert_nothing_shared(&newcomer, &format!("{reason}.service.consul"));
        assert!(newcomer.metric(&format!("shared_cache_ignored_total reason={reason}")) >= 1.0);
    }
}

fn a_reload_starts_and_ends_the_sharing() {
    let (redis, registry) = (Redis::start(""), Upstream::with_ttl(0));
    let alone = Setup::new().consul(&registry, "");
    let holdfast = alone.start();
    holdfast.ask(WEB, A);
    assert_eq!(status(&holdfast), Value::Null);

    alone.clone().with(&redis.key()).write();
    holdfast.run("reload").success();
    redis.wait_for_key(WEB);
    let connections = holdfast.metric("shared_cache_requests_total operation=connect");
    holdfast.run("reload").success();
    assert_eq!(holdfast.metric("shared_cache_requests_total operation=connect"), connections);

    alone.write();
    holdfast.run("reload").success();
    assert_eq!(status(&holdfast), Value::Null);
    redis.wait_for_reply("INFO clients", "connected_clients:1\\r");
}

fn a_host_that_stops_writes_its_last_changes() {
    let redis = Redis::start("");
    let veteran = Veteran::start(&redis.key());
    veteran.share("first.service.consul");
    veteran.holdfast.ask(WEB, A);
    veteran.holdfast.stop();
    redis.wait_for_key(WEB);
}

/// This counts commands, so a slow machine cannot make it fail.
fn a_host_of_200_services_sends_under_a_4000th_of_5000_commands_a_second() {
    const SECONDS: u64 = 15;
    let redis = Redis::start("");
    let veteran = Veteran::start(&redis.key());
    let names = Vec::from_iter((0..200).map(|number| format!("s{number}.service.consul")));
    let mut client = veteran.holdfast.over(Transport::Udp).connect();
    let mut ask_all = || names.iter().for_each(|name| drop(client.ask(name, A)));
    ask_all();
    wait_until("all are written", || redis.keys_of("s*.service.consul").len() == names.len());
    // The empty AAAA answers follow their names.
    std::thread::sleep(Duration::from_secs(1));
    wait_until("nothing is queued", || status(&veteran.holdfast)["queued_writes"] == 0);

    redis.run::<()>("CONFIG RESETSTAT");
    let began = Instant::now();
    while began.elapsed().as_secs() < SECONDS {
        ask_all();
        std::thread::sleep(Duration::from_millis(500));
    }
    let stats: String = redis.run("INFO commandstats");
    let calls =
        stats.lines().filter_map(|line| line.strip_prefix("cmdstat_")?.split_once(":calls="));
    let calls = calls.filter(|(command, _)| !command.starts_with("c"));
    let calls = calls.map(|(_, rest)| rest.split(',').next().unwrap().parse::<f64>().unwrap());
    // A renewal stores each name once, and does so for the whole fleet.
    let sets = if stats.contains("cmdstat_set:") { names.len() as f64 } else { 0.0 };
    let rate = (calls.sum::<f64>() - sets) / began.elapsed().as_secs_f64();
    assert!(rate > 0.0 && rate * 4000.0 < 5000.0, "{rate}\n{stats}");
}
