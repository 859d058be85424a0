mod corefile;
mod local;

use std::fs;
use std::net::Ipv4Addr;

use ipnet::{IpNet, Ipv4Net};
use proptest::prelude::*;

use super::Dialect::{Coredns, Dnsmasq, Unbound};
use super::networks::{self, Rule};
use super::*;
use crate::config::tests::{encodings, host, in_repository, read, repository_text, saved, strings};

#[test]
fn the_fixtures_translate_as_recorded() {
    for (dialect, name, file) in [
        (Unbound, "unbound", "unbound.conf"),
        (Dnsmasq, "dnsmasq", "dnsmasq.conf"),
        (Coredns, "coredns", "Corefile"),
        (Coredns, "kubernetes", "Corefile"),
    ] {
        let folder = format!("testdata/import/{name}/");
        let path = in_repository(&folder).join(file);
        let imported = file_on(&host(), dialect, &path, None).unwrap();
        let report = strings(&imported.skipped).join("\n") + "\n";
        let report = report.replace(in_repository(&folder).to_str().unwrap(), "");
        assert_eq!(imported.config, repository_text(&format!("{folder}expected.toml")));
        assert_eq!(report, repository_text(&format!("{folder}expected.skipped")));
    }
}

#[test]
fn unbound_lines_carry_over() {
    let zone = |lines| format!("forward-zone: name: a {lines}");
    for (text, expected) in [
        ("server: port: 5353", r#"listen = ["127.0.0.1:5353", "[::1]:5353"]"#),
        ("server:do-ip6:no", r#"listen = ["127.0.0.1:53"]"#),
        ("interface: fd00::1 port: 54", r#"listen = ["[fd00::1]:54"]"#),
        ("interface-automatic: yes", r#"listen = ["0.0.0.0:53", "[::]:53"]"#),
        ("Serve_Expired: \"no\"", "serve-expired = false"),
        ("serve-expired: no", "turns stale answers off, for Consul too"),
        ("so-rcvbuf: 1m msg-cache-slabs: 4 deny-any: no", "deny-any, msg-cache-slabs, so-rcvbuf."),
        ("rrset-roundrobin: no", "rotate = false"),
        ("log-queries: yes verbosity: 0", r#"log-level = "debug""#),
        ("cache-max-ttl: 1\ncache-max-ttl: 60", r#"max-ttl = "1m""#),
        (&zone("forward-addr: 2001:db8::1:53"), r#"upstreams = ["[2001:db8::1:53]:53"]"#),
        (&zone("forward-addr: 192.0.2.1\nserver: tcp-upstream: yes"), "tcp://192.0.2.1:53"),
        (&zone("forward-host: ns.b.@54"), r#"upstreams = ["ns.b:54"]"#),
        (&zone("forward-host: ns.b@853 forward-tls-upstream: yes"), "tls://ns.b:853#ns.b"),
        (&zone("forward-host: ns.b.a\nstub-zone: name: b.a stub-host: ns.c"), r#"["ns.b.a:53"]"#),
        (&zone("forward-addr: 192.0.2.1 forward-no-cache: yes"), "max-ttl = 0"),
    ] {
        assert_carried(Unbound, text, expected);
    }
}

#[test]
fn dnsmasq_lines_carry_over() {
    for (text, expected) in [
        ("port=5353", r#"listen = ["127.0.0.1:5353"]"#),
        ("listen-address = ::1, 10.0.0.5", r#"listen = ["[::1]:53", "10.0.0.5:53"]"#),
        ("listen-address=10.0.0.5", r#"allow = ["10.0.0.0/24", "127.0.0.0/8", "::1/128"]"#),
        ("local-service", r#"listen = ["0.0.0.0:53", "[::]:53"]"#),
        ("interface=eth0\nexcept-interface=lo\nbind-interfaces", r#"listen = ["10.0.0.5:53"]"#),
        (
            "interface=eth0\nexcept-interface=lo",
            "listen = []\nlisten-when-present = [\"10.0.0.5:53",
        ),
        ("interface=eth0\nbind-dynamic", r#"listen-when-present = ["10.0.0.5:53"]"#),
        ("interface=eth0\nlisten-address=10.0.0.5", r#"listen = ["127.0.0.1:53", "10.0.0.5:53""#),
        ("domain-needed", "deny-single-labels = true"),
        ("expand-hosts\ndomain=lan", r#"hosts-domain = "lan""#),
        ("except-interface=eth0", r#"listen = ["127.0.0.1:53", "[::1]:53"]"#),
        ("listen-address=fe80::5%eth0", r#"listen = ["[fe80::5%eth0]:53"]"#),
        ("server=fe80::1%eth0", r#"upstreams = ["[fe80::1%eth0]:53"]"#),
        ("resolv-file=/run/nameservers", r#"resolv-file = "/run/nameservers""#),
        ("no-resolv", r#"resolv-file = "/dev/null""#),
        ("strict-order\nserver=192.0.2.1\nserver=192.0.2.2", r#"upstream-order = "listed""#),
        ("cache-size=10240", r#"cache-size = "10MiB""#),
        ("cache-size=150", r#"cache-size = "4MiB""#),
        ("no-poll\nuser=dns", "# Not needed: no-poll, user."),
        ("server=/#/192.0.2.1", r#"name = ".""#),
        ("--server=\"/.Corp./192.0.2.1\"", r#"name = "corp""#),
        (r#"rev-server="10.0.0.0/8,::1#54""#, "10.in-addr.arpa"),
        ("cache-size=0", "max-ttl = 0"),
        ("use-stale-cache", r#"serve-stale-ttl = "1d""#),
    ] {
        assert_carried(Dnsmasq, text, expected);
    }
}

#[test]
fn what_does_not_carry_over_is_listed_with_the_reason() {
    let garbled_tls = "forward-zone: name: a forward-tls-upstream: yse forward-addr: 192.0.2.1";
    for (dialect, text, reason) in [
        (Unbound, "serve-expired-ttl: 0", "no limit"),
        (Unbound, "num-threads: 200", "from 1 to 64"),
        (Unbound, "cache-min-ttl: 999999", "is above max-ttl"),
        (Unbound, "interface: wlan9", "an interface of this host"),
        (Unbound, "num-threads 2", "expected `key: value`"),
        (Unbound, "tls-cert-bundle: \"open", "a quote is not closed"),
        (Unbound, "tls-service-key: k tls-service-pem: missing", "No such file"),
        (Unbound, "stub-zone: stub-addr: 192.0.2.1", "exactly one name"),
        (Unbound, "include: missing.conf", "cannot read"),
        (Unbound, garbled_tls, "forward-tls-upstream is unreadable"),
        (Dnsmasq, "server=127.0.0.1", "own address"),
        (Dnsmasq, "server=//192.0.2.1", "without a dot"),
        (Dnsmasq, "server=/a/#", "no default server"),
        (Dnsmasq, "port=0", "a port from 1"),
        (Dnsmasq, "address=/a/nowhere", "an IP address"),
        (Dnsmasq, "host-record=a", "a name and an address"),
        (Dnsmasq, "srv-host=_a._tcp.b,c,70000", "up to 65535"),
        (Unbound, "local-data: 'a. A nowhere'", "nowhere"),
        (Unbound, "local-zone: a. noview", "of this type"),
        (Unbound, "root-hints: root.hints", "does not recurse"),
        (Unbound, "module-config: 'dns64 iterator'", "modules"),
    ] {
        let imported = import(dialect, text.as_bytes());
        let settings = |imported: &Imported| read(&imported.config).unwrap().to_string();
        assert_eq!(settings(&imported), settings(&import(dialect, b"")), "{text}");
        let [skipped] = &imported.skipped[..] else {
            panic!("{text}: {:?}", imported.skipped);
        };
        assert_eq!((skipped.location.line, skipped.text.as_str()), (Some(1), text));
        assert!(skipped.reason.contains(reason), "{skipped}");
    }
}

#[test]
fn unbounds_tls_files_and_listeners_carry_over() {
    let conf = "directory: /u\ninterface: ::1@853\ninterface: ::1@443\ntls-service-key: k\n\
                tls-service-pem: c\ntls-cert-bundle: /ca\ntls-upstream: yes\n\
                stub-zone: name: a stub-addr: 192.0.2.1#n";
    let config = read(&text(Unbound, conf).unwrap().config).unwrap();
    assert_eq!(config.server.listen, []);
    assert_eq!(strings(config.server.listen_tls), ["[::1]:853"]);
    assert_eq!(strings(config.server.listen_https), ["[::1]:443"]);
    assert_eq!(config.server.identity.unwrap().key, Path::new("/u/k"));
    assert_eq!(config.zones[0].tls.ca, Some("/ca".into()));
    assert_eq!(strings(&config.zones[0].upstreams), ["tls://192.0.2.1:853#n"]);
}

#[test]
fn a_corefiles_host_names_carry_over() {
    let corefile = "a {\nforward . ns.b:54 tls://ns.c\n}\n. {\nforward . 192.0.2.1\n}";
    assert_carried(Coredns, corefile, r#"upstreams = ["ns.b:54", "tls://ns.c:853#ns.c"]"#);
    let skipped = text(Coredns, ". {\nforward . ns.b\n}").unwrap().skipped;
    assert!(skipped[0].reason.contains("ns.b depends on itself"), "{skipped:?}");
}

#[test]
fn host_names_that_need_each_other_are_listed() {
    let conf = "stub-zone: name: a stub-host: ns.b\nstub-zone: name: b stub-host: ns.a";
    let Imported { config, skipped } = text(Unbound, conf).unwrap();
    assert!(config.contains("ns.a:53") && !config.contains("ns.b:53"), "{config}");
    assert!(skipped[0].reason.contains("ns.b depends on itself"), "{skipped:?}");
}

#[test]
fn every_encoding_gives_the_same_translation() {
    let text = repository_text("testdata/import/unbound/conf.d/consul.conf");
    let expected = import(Unbound, text.as_bytes()).config;
    for bytes in encodings(&text) {
        assert_eq!(import(Unbound, &bytes).config, expected);
    }
}

#[test]
fn includes_end_at_a_cycle_and_at_their_bounds() {
    let reasons = |files: usize, contents: fn(usize) -> String| {
        let folder = tempfile::tempdir().unwrap();
        for n in 0..files {
            fs::write(folder.path().join(n.to_string()), contents(n)).unwrap();
        }
        let imported = file_on(&host(), Unbound, &folder.path().join("0"), None).unwrap();
        strings(imported.skipped).join("\n")
    };
    assert!(reasons(2, |n| format!("include: {}", 1 - n)).ends_with("includes itself"));
    assert!(reasons(20, |n| format!("include: {}", n + 1)).ends_with("more than 16 deep"));
    assert!(reasons(12, |_| "include: *".to_owned()).contains("the limit is 256 files"));
}

#[test]
fn zones_past_the_limit_are_listed() {
    let conf: String = (0..9).map(|n| format!("rev-server=10.0.{n}.0/25,192.0.2.1\n")).collect();
    let imported = text(Dnsmasq, &conf).unwrap();
    assert_eq!(crate::config::parse(&imported.config).unwrap().zones.len(), 1024);
    assert_eq!(imported.skipped[0].location.line, Some(9));
}

proptest! {
    #[test]
    fn any_unbound_file_gives_a_valid_configuration(lines in lines(UNBOUND_KEYS, ": ")) {
        crate::properties::import(&lines);
    }

    #[test]
    fn any_dnsmasq_file_gives_a_valid_configuration(lines in lines(DNSMASQ_KEYS, "=")) {
        crate::properties::import(&lines);
    }

    #[test]
    fn flattened_rules_allow_what_the_longest_prefix_allows(
        rules in prop::collection::vec((any::<u8>(), 0..=8u8, any::<bool>()), 0..8),
    ) {
        let network = |octet, prefix| IpNet::V4(Ipv4Net::new_assert(Ipv4Addr::new(octet, 0, 0, 0), prefix).trunc());
        let rule = |&(octet, prefix, allow)| Rule { network: network(octet, prefix), allow };
        let rules: Vec<_> = rules.iter().map(rule).collect();
        let allowed = networks::allowed(&rules);
        for client in (0..=255).map(|octet| network(octet, 32)) {
            let matching = rules.iter().filter(|rule| rule.network.contains(&client));
            let winner = matching.max_by_key(|rule| rule.network.prefix_len());
            let expected = winner.is_some_and(|rule| rule.allow);
            prop_assert_eq!(allowed.iter().any(|net| net.contains(&client)), expected);
        }
    }
}

const UNBOUND_KEYS: &str = "(server: )?(interface|port|tls-port|access-control|num-threads|do-ip4\
    |cache-(min|max)-ttl|msg-cache-size|serve-expired(-ttl)?|tls-service-(key|pem)|tls-cert-bundle\
    |tls-upstream|include|local-zone|local-data(-ptr)?)|stub-zone: name: (a|\\.|consul) stub-addr|stub-(addr|host|no-cache)|name";
const DNSMASQ_KEYS: &str = "server|rev-server|port|listen-address|interface|local-service\
    |(min|max)-cache-ttl|cache-size|use-stale-cache|edns-packet-max|no-resolv|conf-dir|address|local\
    |host-record|cname|(srv|mx)-host|(txt|ptr|caa)-record|dns-rr|strict-order|resolv-file|bogus-priv";
const VALUES: &str = "yes|no|0|53|8600|[0-9]{1,11}m?|10\\.0\\.0\\.0/[0-9]{1,2}( allow| deny|,::1#54)\
    |(/a/|/consul/|/#/)?(127\\.0\\.0\\.[12]|0\\.0\\.0\\.0|::1?|#)([@#](53|853|8600|0))?(#n)?|.{0,8}\
    |a,(b|::1|1)(,[a1])?|a (static|redirect|always_null)|'(a|::1) (A 127.0.0.1|CNAME b|b)'";

/// Files made mostly of real keys and near-real values.
fn lines(keys: &str, separator: &str) -> impl Strategy<Value = String> + use<> {
    let line = format!("({keys}){separator}({VALUES})");
    prop::string::string_regex(&format!("({line}\n|{line}\n|{line}\n|.{{0,12}}\n){{0,16}}"))
        .unwrap()
}

fn import(dialect: Dialect, bytes: &[u8]) -> Imported {
    file_on(&host(), dialect, saved(bytes).path(), None).unwrap()
}

#[track_caller]
fn assert_carried(dialect: Dialect, text: &str, expected: &str) {
    let Imported { config, skipped } = import(dialect, text.as_bytes());
    assert!(config.contains(expected) && skipped.is_empty(), "{text}\n{config}{skipped:?}");
}
