//! What keys mean: defaults, precedence, warnings, and the files that we ship.

use std::time::Duration;

use super::*;
use crate::config::keys::Scope;
use crate::config::{ClientTimeout, Policy, Wanted};

const SECOND: Duration = Duration::from_secs(1);

#[test]
fn an_empty_file_serves_consul_and_the_hosts_nameservers_on_loopback() {
    let config = config("");
    assert_eq!(routes(&config), ["consul: 127.0.0.1:8600", ".: 192.0.2.53:53"]);
    assert!(config.warnings.is_empty());
    let server = config.server;
    let [v4, v6] = ["127.0.0.1:53", "[::1]:53"].map(|addr| addr.parse().unwrap());
    assert_eq!(server.listen, [Wanted::required(v4), Wanted::optional(v6)]);
    assert_eq!(strings(&server.allow), ["127.0.0.0/8", "::1/128"]);
    assert_eq!((server.threads, server.cache_size, server.max_udp_size), (4, 64 << 20, 1232));
    assert_eq!(server.control_socket, Wanted::optional("/run/holdfast/control.sock".into()));
}

#[test]
fn discovery_changes_six_defaults() {
    let zones = config("").zones;
    let expected = Policy {
        discovery: true,
        stale_zero_ttl: true,
        keep_warm: 600 * SECOND,
        replica_grace: SECOND / 20,
        max_negative_ttl: 5,
        wipe_guard: true,
        share: true,
        ..zones[1].policy.clone()
    };
    assert_eq!(zones[0].policy, expected);
}

#[test]
fn any_zone_replaces_the_implied_consul() {
    assert_eq!(routes(&config(&zone_named("."))), [".: 192.0.2.1:53"]);
}

#[test]
fn a_zones_key_beats_the_top_levels_which_beats_discovery() {
    let zone = zone_with("discovery = true\nkeep-warm = 3");
    let zones = config(&format!("keep-warm = 2\nmax-negative-ttl = 60\n{zone}")).zones;
    assert_eq!(zones[0].policy.keep_warm, 3 * SECOND);
    assert_eq!(zones[0].policy.max_negative_ttl, 60);
    assert_eq!(zones[1].policy.keep_warm, 2 * SECOND);
}

#[test]
fn serve_expired_false_turns_stale_answers_off_unless_a_zone_says_otherwise() {
    for (lines, seconds) in [("", 0), ("serve-expired = true", 9), ("serve-stale-ttl = 5", 5)] {
        let text = format!("serve-expired = false\nserve-stale-ttl = 9\n{}", zone_with(lines));
        assert_eq!(config(&text).zones[0].policy.serve_stale_ttl, seconds * SECOND, "{lines}");
    }
}

#[test]
fn a_bare_number_is_seconds_but_milliseconds_for_the_client_timeout() {
    let zones = config("serve-expired-ttl = 40\nserve-expired-client-timeout = 40").zones;
    assert_eq!(zones[0].policy.serve_stale_ttl, 40 * SECOND);
    assert_eq!(zones[0].policy.client_timeout, ClientTimeout::Fixed(SECOND / 25));
}

#[test]
fn every_key_is_printed_as_it_was_set() {
    let text = repository_text("testdata/config/every-key.toml");
    let (_comment, settings) = text.split_once('\n').unwrap();
    assert_eq!(config(&text).to_string(), settings);
}

#[test]
fn every_key_is_in_the_reference() {
    let reference = repository_text("docs/configuration.md");
    let keys = Scope::Top.keys().chain(Scope::Zone.keys());
    for key in keys.flat_map(|spec| spec.spellings()) {
        let forms = [format!("`{key}`"), format!("`{key} = "), format!("`[[{key}]]`")];
        assert!(forms.iter().any(|form| reference.contains(form)), "{key}");
    }
}

#[test]
fn settings_that_will_surprise_are_warned_of() {
    let token = "watch = 'http://10.0.0.9'\nwatch-token-file = 't'";
    for (text, warning) in [
        ("listen = '0.0.0.0'", "the listener 0.0.0.0:53 is wider than allow"),
        ("listen = '127.0.0.1'\nallow = '10.0.0.0/8'", "allow leaves out loopback"),
        ("allow = '127.0.0.0/8'", "allow leaves out loopback, so clients of [::1]:53"),
        ("[[zone]]\nname = 'consul'\nupstreams = '10.0.0.9'", "zone consul: Consul's TTL-0"),
        ("tls-cert = 'c'\ntls-key = 'k'", "tls-cert has no effect"),
        (&zone_with("tls-ca = 'c'"), "zone a: the tls- keys have no effect"),
        (&zone_with("probe-ports = 80"), "zone a: probe-ports has no effect"),
        (&zone_with("replica-grace = 50"), "zone a: replica-grace is 50s"),
        (&zone_with(token), "zone a: the token goes to http://10.0.0.9:8500 in plain text"),
    ] {
        let warnings = config(&format!("local-domains = 'consul'\n{text}")).warnings;
        assert!(matches!(&warnings[..], [only] if only.starts_with(warning)), "{warnings:?}");
    }
}

#[test]
fn the_packaged_file_is_the_defaults_and_a_state_file() {
    let text = repository_text("conf/holdfast.toml");
    let expected = config("state-file = '/var/lib/holdfast/cache.snapshot'").to_string();
    assert_eq!(config(&text).to_string(), expected);
    assert_eq!(config(&uncommented(&text)).to_string(), expected);
}

#[test]
fn the_consul_example_keeps_a_fallback_for_four_hours() {
    let text = repository_text("conf/consul.toml");
    let example = config(&text);
    assert_eq!(routes(&example), ["consul: 127.0.0.1:8600", ".: 192.0.2.53:53"]);
    let policy = &example.zones[0].policy;
    assert!(policy.stale_zero_ttl && example.warnings.is_empty());
    assert_eq!(policy.serve_stale_ttl, Duration::from_hours(4));
    assert_eq!(policy.client_timeout, ClientTimeout::Auto);
    assert_eq!(strings(&config(&uncommented(&text)).zones[0].watch), ["http://127.0.0.1:8500"]);
}

#[test]
fn the_kubernetes_example_sends_cluster_and_reverse_names_to_kube_dns() {
    let example = config(&repository_text("conf/kubernetes/holdfast.toml"));
    assert_eq!(strings(example.server.listeners()), ["169.254.20.10:53"]);
    let expected = [
        "cluster.local: tcp://10.96.0.10:53",
        "in-addr.arpa: tcp://10.96.0.10:53",
        "ip6.arpa: tcp://10.96.0.10:53",
        ".: 192.0.2.53:53",
    ];
    assert_eq!(routes(&example), expected);
    assert!(example.zones[0].policy.discovery);
    assert!(example.warnings.iter().all(|warning| warning.starts_with("no zone serves consul")));
}

/// In the examples, a setting that is commented out has no space after its `#`.
fn uncommented(text: &str) -> String {
    let lines = text.lines().filter(|line| !line.starts_with("# "));
    strings(lines.map(|line| line.trim_start_matches('#'))).join("\n")
}

#[test]
fn an_address_is_in_only_one_of_the_lists_of_plain_listeners() {
    let text = "listen = '192.0.2.1'\nlisten-when-present = '192.0.2.1'";
    super::assert_refused(text, "line 2: listen-when-present: another listener already has");
}
