//! `holdfast reload`, and SIGHUP.

use super::*;

tests![
    held_entries_stay_and_follow_the_new_policy,
    sighup_outdates_only_the_zone_whose_upstreams_changed,
    certificates_are_read_again,
    no_query_is_dropped,
    a_bad_file_changes_nothing,
    keys_that_need_a_restart_are_named,
    a_new_optional_listener_is_named_by_its_own_key,
];

/// Rewrites the resolver's file.
fn edit(holdfast: &Holdfast, keys: &str) {
    holdfast.setup.clone().with(keys).write();
}

fn held_entries_stay_and_follow_the_new_policy() {
    let (holdfast, _registry) = outage("");
    edit(&holdfast, "cache-size = '1MiB'");
    assert_eq!(holdfast.run("reload").success(), "Reloaded.\n");
    assert_eq!(holdfast.ask(WEB, A).data(), [ADDRESS]);

    edit(&holdfast, "serve-stale-ttl = 0");
    holdfast.run("reload").success();
    assert_eq!(holdfast.ask(WEB, A).rcode(), ServFail);
}

fn sighup_outdates_only_the_zone_whose_upstreams_changed() {
    let [old, new] = [3600; 2].map(Upstream::with_ttl);
    let holdfast = Setup::forwarding_to(&old).consul(&old, "").start();
    holdfast.ask(WEB, A);
    holdfast.ask("www.test", A);

    holdfast.setup.clone().consul(&new, "").write();
    holdfast.signal(SIGHUP);
    holdfast.wait_for_log("reloaded");
    let dump = holdfast.run("dump").success();
    assert_contains(&dump, ["www.test. A  fresh", "web.service.consul. A  stale"]);
    holdfast.ask(WEB, A);
    assert!(!new.asked().is_empty());
}

fn certificates_are_read_again() {
    let holdfast = Setup::new().start();
    let mut open = holdfast.over(Transport::Tls).connect();
    let renewed = Certificates::generate();
    renewed.write_to(&holdfast.setup.path(""));
    holdfast.run("reload").success();

    assert_eq!(open.ask("localhost", A).data(), ["127.0.0.1"]);
    for endpoint in Transport::ENCRYPTED.map(|transport| holdfast.over(transport)) {
        assert!(endpoint.connect_trusting(&renewed).is_ok());
        assert!(endpoint.connect_trusting(&TRUSTED).is_err());
    }
}

fn no_query_is_dropped() {
    let replicas = [0; 2].map(Upstream::with_ttl);
    let holdfast = Setup::new().consul(&replicas[0], "").start();
    for transport in [Transport::Udp, Transport::Tcp] {
        under_load(holdfast.over(transport).connect(), || {
            // In turn, the zone is resized and replaced.
            for round in 0..8 {
                let setup = holdfast.setup.clone().consul(&replicas[round / 2 % 2], "");
                setup.with(&format!("cache-size = '{}MiB'", 1 + round)).write();
                holdfast.run("reload").success();
            }
        });
    }
}

fn a_bad_file_changes_nothing() {
    let (holdfast, _registry) = outage("");
    for (fault, complaint) in
        [("cache-sise = 1", "cache-size"), ("tls-key = 'absent.pem'", "absent.pem")]
    {
        edit(&holdfast, &format!("serve-stale-ttl = 0\nallow = '192.0.2.0/24'\n{fault}"));
        let parts = ["the old configuration stays in force", complaint];
        assert_contains(&holdfast.run("reload").failure(), parts);
        assert_contains(&holdfast.wait_for_log(complaint), parts);
        assert_eq!(holdfast.ask(WEB, A).data(), [ADDRESS]);
    }
    holdfast.signal(SIGHUP);
    holdfast.wait_for_metric("reloads_total result=failed", 3);
    assert_eq!(holdfast.ask(WEB, A).data(), [ADDRESS]);
}

fn a_new_optional_listener_is_named_by_its_own_key() {
    let holdfast = Setup::new().without_consul().start();
    edit(&holdfast, &format!("listen-when-present = '{}'", free_addr()));
    let keys = &json(&holdfast, "reload")["needs_restart"];
    assert!(keys.as_array().unwrap().contains(&"listen-when-present".into()), "{keys}");
}

fn keys_that_need_a_restart_are_named() {
    let holdfast = Setup::new().without_consul().start();
    edit(&holdfast, &format!("listen = '{}'\nthreads = 1\nlog-level = 'debug'", free_addr()));
    let notice = "Reloaded.\nA restart is needed to change listen, threads.\n";
    assert_eq!(holdfast.run("reload").success(), notice);
    assert_eq!(
        json(&holdfast, "reload")["needs_restart"],
        serde_json::json!(["listen", "threads"])
    );

    holdfast.ask("localhost", A);
    holdfast.wait_for_log("name=localhost.");
}
