//! What an API server can do to a watch, where only the double can be told to.

use std::time::Duration;

use super::cluster::{Cluster, Kind, wait_for_addresses};
use super::double::Double;
use super::objects::*;
use super::route::State;
use crate::support::*;

tests![
    a_throttled_resolver_waits_as_long_as_it_was_told,
    a_bad_event_breaks_its_own_watch_and_no_other,
    an_ended_watch_goes_on_from_its_bookmark_and_an_expired_one_lists_again,
    a_change_during_a_disconnection_is_not_missed,
    an_empty_etcd_is_not_taken_for_a_removal,
];

fn a_throttled_resolver_waits_as_long_as_it_was_told() {
    with_two_services(|_, double, holdfast| {
        let before = double.requests().len();
        double.throttle(Some(5));
        double.expire("web");
        holdfast.wait_for_log("HTTP 429");
        double.throttle(None);
        double.expire("db");
        let requests = wait_for("it asks again", || {
            Some(double.requests()).filter(|all| all.len() > before + 1)
        });
        assert!(requests[before + 1].0 - requests[before].0 >= Duration::from_secs(5));
    });
}

fn a_bad_event_breaks_its_own_watch_and_no_other() {
    with_two_services(|cluster, double, holdfast| {
        let of_db =
            || double.requests().iter().filter(|(_, target)| target.contains("=db")).count();
        let before = of_db();
        for (line, cause, address) in [
            ("x".repeat(3 << 20), "an event of over 2 MiB", "192.0.2.3"),
            (r#"{"type":"ADDED","object":[7"#.to_owned(), "cannot read", "192.0.2.4"),
        ] {
            double.inject("web", line);
            assert!(holdfast.wait_for_log(cause).contains("web@shop"));
            for service in ["db", "web"] {
                cluster.apply([slice(service, &[address])]);
                wait_for_addresses(holdfast, service, &[address]);
            }
        }
        assert_eq!((of_db(), cluster.api.open_connections()), (before, 1));
    });
}

fn an_ended_watch_goes_on_from_its_bookmark_and_an_expired_one_lists_again() {
    with_two_services(|cluster, double, holdfast| {
        let lists =
            || double.requests().iter().filter(|(_, target)| !target.contains("watch")).count();
        // A watch that ends within a second of its start counts as a failure.
        let last_opened = double.requests().last().unwrap().0;
        wait_until("the watches have lasted", || last_opened.elapsed() > Duration::from_secs(2));
        let resumed = format!("allowWatchBookmarks=true&resourceVersion={}", double.end_watches());
        wait_until("all four go on", || {
            double.requests().iter().filter(|(_, target)| target.ends_with(&resumed)).count() == 4
        });
        cluster.apply([slice("web", &["192.0.2.3"])]);
        wait_for_addresses(holdfast, "web", &["192.0.2.3"]);
        assert_eq!((lists(), holdfast.metric("watch_events_total event=error")), (4, 0.0));

        double.expire("web");
        cluster.apply([slice("web", &["192.0.2.4"])]);
        wait_for_addresses(holdfast, "web", &["192.0.2.4"]);
        assert_eq!(lists(), 6);
    });
}

fn a_change_during_a_disconnection_is_not_missed() {
    with_two_services(|cluster, _, holdfast| {
        cluster.api.set(State::Open);
        cluster.apply([slice("web", &["192.0.2.3"])]);
        wait_for_addresses(holdfast, "web", &["192.0.2.3"]);
        holdfast.wait_for_log("watch is working again");
    });
}

fn an_empty_etcd_is_not_taken_for_a_removal() {
    with_two_services(|cluster, double, holdfast| {
        let refreshes = holdfast.metric("refreshes_total cause=discovery") as usize;
        double.wipe();
        cluster.api.set(State::Open);
        holdfast.wait_for_log("the registry has lost the service");
        assert_eq!(holdfast.metric("watches state=live"), 0.0);
        holdfast.wait_for_metric("refreshes_total cause=discovery", refreshes + 3);
        assert_eq!(holdfast.ask(&fqdn("web"), A).data(), ["192.0.2.1"]);
        cluster.apply([headless("web"), slice("web", &["192.0.2.3"])]);
        wait_for_addresses(holdfast, "web", &["192.0.2.3"]);
    });
}

/// The headless services `web` and `db` are both being watched.
fn with_two_services(test: impl FnOnce(&Cluster, &Double, &Holdfast)) {
    let cluster = Cluster::double();
    let Kind::Double(double) = &cluster.kind else { unreachable!() };
    let holdfast = cluster.watching();
    for service in ["web", "db"] {
        cluster.apply([headless(service), slice(service, &["192.0.2.1"])]);
        wait_for_addresses(&holdfast, service, &["192.0.2.1"]);
    }
    test(&cluster, double, &holdfast);
}
