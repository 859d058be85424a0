//! What the log says, and in what form.

use hickory_proto::rr::Name;

use super::*;

tests![an_outage_is_two_lines_however_many_ask, the_query_log_escapes_names, json_logs_are_json];

fn an_outage_is_two_lines_however_many_ask() {
    let (holdfast, registry) = outage("");
    for _ in 0..50 {
        assert!(holdfast.ask(WEB, A).is_stale());
    }
    registry.set_silent(false);
    wait_until("it recovers", || !holdfast.ask(WEB, A).is_stale());
    holdfast.wait_for_log("recovered");

    let log = holdfast.stop();
    let (outage, _) = log.split_once("recovered").unwrap();
    assert_eq!(outage.matches("serving stale answers").count(), 1, "{log}");
    assert!(log.lines().count() < 20, "{log}");
}

/// The log of a resolver that was asked for a name made to forge a line and clear the screen.
fn log_of_a_hostile_name(format: &str) -> String {
    let upstream = Upstream::scripted(|asked| [asked.answer([])]);
    let keys = format!("log-level = 'debug'\nlog-format = '{format}'");
    let holdfast = Setup::forwarding_to(&upstream).with(&keys).start();
    let mut query = query("test", A);
    query.queries[0].name = Name::from_labels([&b"a\nERROR \"b\x1b[2J\xff"[..], b"test"]).unwrap();
    holdfast.over(Transport::Udp).connect().exchange(&query);
    holdfast.stop()
}

const ESCAPED: &str = r#"a\010error\032\"b\027[2j\255.test."#;

fn the_query_log_escapes_names() {
    let log = log_of_a_hostile_name("text");
    assert_contains(&log, [format!("name={ESCAPED} qtype=A rcode=NOERROR outcome=\"miss\"")]);
    assert!(log.chars().all(|c| c == '\n' || c == ' ' || c.is_ascii_graphic()), "{log:?}");
}

fn json_logs_are_json() {
    let log = log_of_a_hostile_name("json");
    let lines: Vec<Value> = log.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert!(lines.iter().all(|line| line["timestamp"].is_string() && line["level"].is_string()));
    assert!(
        lines.iter().any(|line| line["message"] == "query" && line["name"] == ESCAPED),
        "{log}"
    );
}
