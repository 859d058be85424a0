//! What is refused, and whether the message leads to the fix.

use super::*;

#[test]
fn an_unknown_key_is_met_with_the_near_miss() {
    assert_refused("\nlisen = 1", "line 2: lisen: unknown key; did you mean listen?");
    assert_refused("stale-ttl = 1", "did you mean serve-stale-ttl?");
    assert_refused("[[zones]]", "did you mean zone?");
    assert_refused(
        &zone_with("upstream = 1"),
        "line 4: upstream: unknown key; did you mean upstreams?",
    );
    assert_refused("[server]", "server: unknown table; the only one is [[zone]]");
}

#[test]
fn a_key_in_the_wrong_place_is_told_where_to_go() {
    assert_refused(
        &zone_with("threads = 2"),
        "line 4: threads: this is a server key: move it above",
    );
    assert_refused(&zone_with("thread = 2"), "did you mean threads? That is a server key");
    assert_refused("discovery = true", "line 1: discovery: this is a zone key: move it below");
}

#[test]
fn a_key_may_be_given_under_only_one_of_its_names() {
    let message = "line 2: serve-expired-ttl: already set, as serve-stale-ttl at line 1";
    assert_refused("serve-stale-ttl = 1\nserve-expired-ttl = 1", message);
    assert_refused("min-ttl = 1\nmin_ttl = 1", "line 2: min_ttl: already set");
}

#[test]
fn bad_syntax_is_shown_with_its_line() {
    assert_refused("\nmax-ttl = 1h", "line 2: ");
    assert_refused("\nmax-ttl = 1h", "in `max-ttl = 1h`");
    assert_refused("max-ttl = \u{201c}1h\u{201d}", "U+201C");
}

#[test]
fn values_out_of_range_are_refused() {
    for (text, message) in [
        ("threads = 0", r#"line 1: threads: expected a whole number from 1 to 64, found "0""#),
        ("threads = 99999999999999999999", "expected a smaller number"),
        ("threads = [1]", "expected one value, found a list"),
        ("max-udp-size = 511", "from 512 to 65535"),
        ("cache-size = 10000", "expected a size from 64KiB"),
        ("keep-warm = '2y'", "at most a year"),
        ("keep-warm = -1", "expected a duration"),
        ("upstream-timeout = 0", "above zero"),
        ("min-ttl = '2d'", "line 1: min-ttl: min-ttl (172800s) is above max-ttl (86400s)"),
        (&format!("min-ttl = 9\n{}", zone_with("max-ttl = 5")), "line 5: max-ttl: min-ttl (9s)"),
        ("log-level = 'loud'", "expected one of error, warn, info, debug, trace"),
        ("listen = []", "at least one address"),
        ("allow = []", "at least one item"),
        ("metrics-listen = '127.0.0.1'", "an address with a port"),
        ("metrics-listen = ':9153'", r#"no address: write "127.0.0.1:9153""#),
        ("metrics-listen = '127.0.0.1:53'", "another listener already has 127.0.0.1:53"),
        (&zone_with("probe = true"), "expected one of off, stale, always"),
    ] {
        assert_refused(text, message);
    }
}

#[test]
fn what_could_be_misread_is_refused() {
    for (text, message) in [
        ("keep-warm = '1M'", "minutes or months"),
        ("keep-warm = '1 30m'", "expected a duration"),
        ("keep-warm = '1h30'", "expected a duration"),
        ("max-ttl = '1500ms'", "a whole number of seconds"),
        ("serve-stale-client-timeout = 1.8", "a whole number of milliseconds"),
        ("cache-size = '1,5GB'", "expected a size"),
        ("listen = '::1:1053'", r#"write "[::1]:1053" for a port"#),
        ("listen = 'fe80::1%wlan9'", "an interface of this host"),
        ("allow = '010.0.0.0/8'", "expected a network"),
        ("state-file = '~/cache'", "only a shell expands"),
        ("state-file = false", "leave the key out"),
        ("state-file = 'caf\u{fffd}'", "save the file as UTF-8"),
        (&zone_to("2001:db8::1:8600"), "is ambiguous"),
        (&zone_to("127.0.0.1#8600"), "write the port as :8600"),
        (&zone_to("192.0.2.1@853#dns.example"), "needs tls://"),
        (&zone_to("tls://192.0.2.300"), "expected an IP address"),
        (&zone_to("dns.example:0"), "one server's address and port"),
        ("listen = 'dns.example'", "expected an IP address"),
        (&zone_to("quic://192.0.2.1"), "expected ADDR[:PORT], tcp://"),
        (&zone_to("0.0.0.0:8600"), "one server's address"),
        (&zone_with("watch = '127.0.0.1:8500'"), "expected http://"),
        (&zone_named("*.consul"), "a name without *"),
        (&zone_named("10.0.0.0"), "prefix length"),
        (&zone_named("a..b"), "expected a domain name"),
        (&zone_named(""), "expected a domain name"),
    ] {
        assert_refused(text, message);
    }
}

#[test]
fn unbounds_unbounded_settings_are_refused_with_the_reason() {
    assert_refused("serve-expired-ttl = 0", "0 would mean no limit");
    assert_refused("serve-expired-ttl-reset = true", "only new data moves the stale window");
    assert!(config("serve-stale-ttl = 0").zones[0].policy.serve_stale_ttl.is_zero());
}

#[test]
fn a_key_that_needs_another_names_it() {
    assert_refused("tls-cert = 'c'", "tls-cert: needs tls-key");
    assert_refused("listen-https = '::1'", "listen-https: needs tls-cert");
    assert_refused(&zone_with("tls-client-key = 'k'"), "needs tls-client-cert");
    assert_refused(&zone_with("watch-token-file = 't'"), "needs watch");
    assert_refused("\n[[zone]]\nname = 'a'", "line 2: upstreams: a zone needs upstreams");
    assert_refused("[[zone]]\nupstreams = '192.0.2.1'", "line 1: name: a zone needs a name");
}

#[test]
fn zones_are_distinct_and_bounded() {
    assert_refused(
        &(zone_named("a") + &zone_named("A.")),
        "line 5: name: the zone a is given twice",
    );
    let zones = |count| (0..count).map(|n| zone_named(&format!("z{n}"))).collect::<String>();
    assert!(read(&zones(1024)).is_ok());
    assert_refused(&zones(1025), "at most 1024 zones");
    let upstreams = strings((1..=17).map(|n| format!("192.0.2.{n}")));
    assert_refused(&format!("[[zone]]\nname = 'a'\nupstreams = {upstreams:?}"), "at most 16");
}

#[test]
fn an_upstream_may_not_be_our_own_address() {
    let tls = "tls-cert = 'c'\ntls-key = 'k'\nlisten-tls = '0.0.0.0'";
    for (server, upstream, is_own) in [
        ("", "127.0.0.1", true),
        ("", "tcp://[::ffff:127.0.0.1]", true),
        ("", "127.0.0.2", false),
        ("listen = '0.0.0.0'", "127.0.0.53", true),
        ("listen = '0.0.0.0'", "10.0.0.5", true),
        ("listen = '0.0.0.0'", "10.0.0.5:54", false),
        ("listen = '0.0.0.0'", "10.0.0.6", false),
        ("listen = '0.0.0.0'", "::1", false),
        ("listen = '::'", "fe80::5%eth0", true),
        (tls, "tls://10.0.0.5", true),
    ] {
        let text = format!("{server}\n{}", zone_to(upstream));
        if is_own {
            assert_refused(&text, "this resolver's own address");
        } else {
            config(&text);
        }
    }
    assert_refused("listen = '127.0.0.1:8600'", "line 1: listen: with no [[zone]], consul is");
}

#[test]
fn the_listen_flag_replaces_the_files_addresses_in_that_check() {
    let (host, text) = (host(), zone_to("127.0.0.1"));
    let with_flag =
        |addr: &str| assemble::config(&Source::new(&text, &host), &[addr.parse().unwrap()]);
    assert_eq!(
        strings(with_flag("127.0.0.1:1053").unwrap().server.listeners()),
        ["127.0.0.1:1053"]
    );
    assert!(with_flag("0.0.0.0:53").is_err());
}
