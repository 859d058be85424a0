//! The runner fails when it should, and says where.

use super::check;

const OPENING: &str = "zone sd dns\ndns has www.sd 30 A 192.0.2.1\n";

#[track_caller]
fn assert_fails(step: &str, reason: &str) {
    let script = format!("{OPENING}{step}\nask localhost => 3600 A 127.0.0.1");
    let failure = check("file", &script).unwrap_err();
    assert!(failure.starts_with("file:3: ") && failure.contains(reason), "{failure}");
}

#[test]
fn a_true_script_passes() {
    let script = format!("{OPENING}ask www.sd via dns x1..2 => 29..30 A 192.0.2.1  # a comment");
    assert_eq!(check("file", &script), Ok(()));
}

#[test]
fn a_reply_that_differs_in_any_way_fails() {
    for reply in [
        "30 A 192.0.2.2",
        "29 A 192.0.2.1",
        "1..29 A 192.0.2.1",
        "30 A 192.0.2.1 + 192.0.2.2",
        "30 A",
        "stale 30 A 192.0.2.1",
        "30 A 192.0.2.1 after 1ms",
        "30 A 192.0.2.1 saying age 0s",
    ] {
        assert_fails(&format!("ask www.sd via dns => {reply}"), "got 30 A 192.0.2.1 after 0ns");
    }
}

#[test]
fn a_reply_that_is_late_fails() {
    for bound in ["", "within 19ms", "after 19ms"] {
        let script =
            format!("{OPENING}dns takes 20ms\nask www.sd via dns => 30 A 192.0.2.1 {bound}");
        assert!(check("file", &script).unwrap_err().contains("after 20ms"));
    }
}

#[test]
fn an_unexpected_upstream_query_fails() {
    assert_fails("ask www.sd => 30 A 192.0.2.1", "unexpected upstream query to dns");
    assert_fails("abandon www.sd", "unexpected upstream query to dns");
}

#[test]
fn an_upstream_query_that_is_not_sent_fails() {
    for claim in ["dns x2", "dns AAAA", "dns other.sd", "dns +tcp", "other"] {
        assert_fails(&format!("abandon www.sd via {claim}"), "; sent dns x1");
    }
    assert_fails("wait 1s via dns", "sent nothing");
}

#[test]
fn a_mistyped_step_fails() {
    assert_fails("wiat 1s", "neither a step nor an upstream");
    assert_fails("dns is slient", "cannot be that");
    assert_fails("ask www.sd via dns", "go together");
    assert_fails("ask www.sd +dnssec => empty", "not an option");
}

#[test]
fn a_script_that_asks_nothing_fails() {
    assert_eq!(check("file", OPENING), Err("file: it asks nothing".into()));
}

#[test]
#[should_panic = "a task panicked"]
fn a_panic_in_a_background_task_is_not_swallowed() {
    super::World::run(0, async |_| drop(tokio::spawn(async { panic!() }).await));
}
