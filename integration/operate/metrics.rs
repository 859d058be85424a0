//! The metrics, the health checks, and the rules, dashboard and manual that rest on them.

use std::collections::BTreeSet;
use std::process::Command;

use super::*;

tests![
    promtool_accepts_the_metrics,
    the_manual_lists_every_metric_and_label_value,
    the_rules_and_the_dashboard_use_only_metrics_that_exist,
    the_alerts_fire_when_they_should,
    the_dashboards_queries_parse,
    an_outage_is_counted_and_leaves_the_resolver_healthy,
];

const RULES: &str = "conf/monitoring/alerts.yml";
const DASHBOARD: &str = "conf/monitoring/dashboard.json";

/// With every feature on, so that every metric is there.
fn scrape() -> String {
    let upstream = Upstream::with_ttl(3600);
    let discovery = format!("watch = 'http://{}'\nprobe = 'stale'", free_addr());
    let shared = format!("shared-cache = 'redis://{}'", free_addr());
    let setup = Setup::forwarding_to(&upstream).with(&shared);
    let holdfast = setup.consul(&upstream, &discovery).start();
    holdfast.ask("private-name.test", A);
    let (_, text) = http::get(holdfast.setup.metrics, "/metrics").unwrap();
    assert!(!text.contains("private-name"), "no label comes from a query");
    text
}

/// The metrics that `text` names, less a histogram's suffixes.
fn names(text: &str) -> BTreeSet<&str> {
    let words = text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    let family = |name| ["_bucket", "_sum", "_count"].into_iter().fold(name, str::trim_end_matches);
    words.filter(|word| word.starts_with("holdfast_")).map(family).collect()
}

fn promtool_accepts_the_metrics() {
    let promtool = tool("promtool");
    let mut pipeline = Command::new("sh");
    pipeline.args(["-c", r#"printf %s "$1" | "$0" check metrics"#]).arg(promtool.get_program());
    run_to_end(pipeline.arg(scrape())).success();
}

fn the_manual_lists_every_metric_and_label_value() {
    let (metrics, manual) = (scrape(), source("docs/metrics.md"));
    assert_eq!(names(&manual), names(&metrics));
    for (name, rest) in metrics.lines().filter_map(|line| line.split_once('{')) {
        let family = format!("| `{}`", names(name).first().unwrap());
        let row = manual.lines().find(|line| line.starts_with(&family)).unwrap();
        for (label, value) in rest.split(',').filter_map(|pair| pair.split_once("=\"")) {
            if !["zone", "upstream", "le", "version"].contains(&label) {
                assert_contains(
                    row,
                    [label, value.split('"').next().unwrap()].map(|word| format!("`{word}`")),
                );
            }
        }
    }
}

fn the_rules_and_the_dashboard_use_only_metrics_that_exist() {
    let metrics = scrape();
    for text in [RULES, DASHBOARD].map(source) {
        let unknown = &names(&text) - &names(&metrics);
        assert!(unknown.is_empty() && !names(&text).is_empty(), "{unknown:?}");
    }
}

fn the_alerts_fire_when_they_should() {
    run_to_end(tool("promtool").args(["check", "rules"]).arg(repository(RULES))).success();
    let cases = repository("testdata/monitoring/alerts.yml");
    run_to_end(tool("promtool").args(["test", "rules"]).arg(cases)).success();
}

fn the_dashboards_queries_parse() {
    let dashboard = source(DASHBOARD).replace("$__rate_interval", "1m");
    let dashboard: Value = serde_json::from_str(&dashboard).unwrap();
    let panels = dashboard["panels"].as_array().unwrap().iter();
    let targets = panels.flat_map(|panel| panel["targets"].as_array().unwrap());
    let rules = targets.enumerate().map(|(index, target)| {
        serde_json::json!({ "record": format!("query_{index}"), "expr": target["expr"] })
    });
    let groups =
        serde_json::json!({ "groups": [{ "name": "all", "rules": Vec::from_iter(rules) }] });
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, groups.to_string()).unwrap();
    run_to_end(tool("promtool").args(["check", "rules"]).arg(file.path())).success();
}

fn an_outage_is_counted_and_leaves_the_resolver_healthy() {
    let (holdfast, _registry) = outage("");
    assert_eq!(holdfast.ask("new.service.consul", A).rcode(), ServFail);
    wait_until("the upstream is down", || holdfast.metric("upstream_up zone=consul") == 0.0);
    holdfast.ask(WEB, A);
    for (selector, count) in [
        ("queries_total zone=consul outcome=miss", 1.0),
        ("queries_total zone=consul outcome=stale", 2.0),
        ("queries_total zone=consul outcome=failure", 1.0),
        ("stale_answers_total", 2.0),
        ("stale_age_seconds_count", 2.0),
        ("client_latency_seconds_count", 4.0),
        ("cache_entries", 1.0),
    ] {
        assert_eq!(holdfast.metric(selector), count, "{selector}");
    }
    assert!(holdfast.metric("stale_answers_total reason=down") >= 1.0);
    for path in ["/healthz", "/readyz"] {
        assert_eq!(http::get(holdfast.setup.metrics, path).unwrap(), (200, "ok\n".into()));
    }
}
