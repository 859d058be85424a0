//! What an operator touches: the commands, monitoring, the state file, the units and the packages.

mod commands;
mod flush;
mod install;
mod logs;
mod metrics;
mod reload;
mod state;
mod systemd;
mod take_over;

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::thread;

use hickory_proto::rr::RecordType::TXT;
use serde_json::Value;

use crate::support::*;

pub const MODULES: &[&[Test]] = &[
    install::TESTS,
    commands::TESTS,
    flush::TESTS,
    logs::TESTS,
    metrics::TESTS,
    reload::TESTS,
    state::TESTS,
    systemd::TESTS,
    take_over::TESTS,
];

const WEB: &str = "web.service.consul";
/// How many entries [`well_filled`] makes.
const FILLED: usize = 100;

/// A resolver that holds [`WEB`], expired, and its registry, which has gone silent.
fn outage(keys: &str) -> (Holdfast, Upstream) {
    // It ignores AAAA, whose fetch would otherwise race with the silence.
    let registry = Upstream::scripted(|asked| {
        let address = record(&format!("{} 0 A {ADDRESS}", asked.name()));
        let kind = asked.query.queries[0].query_type;
        (kind != AAAA).then(|| asked.answer((kind == A).then_some(address)))
    });
    let holdfast = Setup::new().with(keys).consul(&registry, "").start();
    assert_eq!(holdfast.ask(WEB, A).data(), [ADDRESS]);
    registry.set_silent(true);
    assert!(holdfast.ask(WEB, A).is_stale());
    (holdfast, registry)
}

/// A resolver whose dump and state file are larger than the buffers of a socket and a pipe.
fn well_filled(setup: Setup) -> (Holdfast, Upstream) {
    let upstream = Upstream::scripted(|asked| {
        let text = vec!["x".repeat(250); 40].join(" ");
        [asked.answer([record(&format!("{} 3600 TXT {text}", asked.name()))])]
    });
    let holdfast = setup.zone(".", upstream.over(Transport::Tcp), "").start();
    for index in 0..FILLED {
        assert_eq!(holdfast.ask(&format!("name-{index}.test"), TXT).answers.len(), 1);
    }
    (holdfast, upstream)
}

/// Asks over and over until `disturb` returns. Every query must be answered.
fn under_load(mut connection: Connection, disturb: impl FnOnce() + Send) {
    thread::scope(|scope| {
        let disturbance = scope.spawn(disturb);
        while !disturbance.is_finished() {
            assert_eq!(connection.ask(WEB, A).data(), [ADDRESS]);
        }
    });
}

/// What a command prints with `--json`, whose fields the manual must all name.
#[track_caller]
fn json(holdfast: &Holdfast, words: &str) -> Value {
    let value = serde_json::from_str(&holdfast.run(&format!("{words} --json")).success()).unwrap();
    assert_documented(&value, &source("docs/commands.md"));
    value
}

fn assert_documented(value: &Value, manual: &str) {
    for item in value.as_array().into_iter().flatten() {
        assert_documented(item, manual);
    }
    for (field, inner) in value.as_object().into_iter().flatten() {
        assert_contains(manual, [format!("`{field}`")]);
        assert_documented(inner, manual);
    }
}

/// Each entry as `NAME TYPE`, sorted.
fn held(holdfast: &Holdfast) -> Vec<String> {
    let dump = holdfast.run("dump").success();
    let mut entries =
        Vec::from_iter(dump.lines().map(|line| line.split("  ").next().unwrap().into()));
    entries.sort();
    entries
}

#[track_caller]
fn assert_contains(text: &str, parts: impl IntoIterator<Item: AsRef<str>>) {
    for part in parts {
        assert!(text.contains(part.as_ref()), "{:?} is not in:\n{text}", part.as_ref());
    }
}

fn repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

fn source(path: &str) -> String {
    fs::read_to_string(repository(path)).unwrap()
}

fn mode(path: impl AsRef<Path>) -> u32 {
    fs::metadata(path).unwrap().permissions().mode() & 0o777
}
