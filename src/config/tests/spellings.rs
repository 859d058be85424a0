//! Each way of writing a value gives the settings of the clean form.

use proptest::prelude::*;

use super::*;

#[test]
fn loose_spellings_mean_what_the_clean_one_does() {
    let cases: &[(&str, &[&str])] = &[
        ("threads = 2", &["threads = '2'", "THREADS = ' 2 '", "threads = +2", "threads = 0x2"]),
        ("prefetch = false", &["prefetch = 'no'", "prefetch = 'OFF'", "prefetch = 0"]),
        ("stale-zero-ttl = true", &["stale_zero_ttl = 'Yes'", "stale-zero-ttl = 'true'"]),
        ("max-ttl = '1h'", &["max-ttl = '1 h'", "max-ttl = '1H'", "max-ttl = 3_600"]),
        ("max-ttl = '90m'", &["max-ttl = '1h 30m'", "max-ttl = '1.5h'", "max-ttl = '5400'"]),
        ("max-ttl = '2m'", &["max-ttl = '2 Minutes'", "max-ttl = '2MIN'", "max-ttl = 120.0"]),
        ("keep-warm = '500ms'", &["keep-warm = '500 MS'", "keep-warm = 0.5"]),
        ("cache-size = '32MiB'", &["cache-size = '32MB'", "cache-size = '32 mb'"]),
        ("cache-size = '1536KiB'", &["cache-size = '1.5m'", "cache-size = 1572864"]),
        ("listen = ['127.0.0.1:53']", &["listen = '127.0.0.1'", "listen = 'localhost@53'"]),
        ("listen = ['10.0.0.5:53']", &["listen = ['10.0.0.5', '[::ffff:10.0.0.5]:53']"]),
        ("listen = ['[::1]:53']", &["listen = '::1'", "listen = '[::1]'", "listen = '::1@53'"]),
        ("listen = '[fe80::5%2]:53'", &["listen = 'fe80::5%eth0'", "listen = '[fe80::5%eth0]'"]),
        ("allow = ['10.0.0.0/8']", &["allow = '10.1.2.3/8'", "allow = '::ffff:10.0.0.0/104'"]),
        ("log-level = 'debug'", &["log_level = 'DEBUG'"]),
    ];
    for (clean, others) in cases {
        let expected = config(clean).to_string();
        assert!(expected != config("").to_string(), "{clean} is the default");
        for other in *others {
            assert_eq!(config(other).to_string(), expected, "{other}");
        }
    }
}

#[test]
fn upstreams_have_one_canonical_spelling() {
    for (written, canonical) in [
        ("192.0.2.1", "192.0.2.1:53"),
        ("udp://192.0.2.1@8600", "192.0.2.1:8600"),
        ("2001:db8::53", "[2001:db8::53]:53"),
        ("2001:4860:4860::8888", "[2001:4860:4860::8888]:53"),
        ("fe80::1%eth0@5353", "[fe80::1%2]:5353"),
        ("TCP://[2001:DB8::1]/", "tcp://[2001:db8::1]:53"),
        ("tls://192.0.2.1#DNS.Example.", "tls://192.0.2.1:853#dns.example"),
        ("tls://[2001:db8::1]", "tls://[2001:db8::1]:853#2001:db8::1"),
        ("https://192.0.2.1#dns.example", "https://192.0.2.1:443/dns-query#dns.example"),
        ("https://localhost:8443/Q{?dns}", "https://127.0.0.1:8443/Q#localhost"),
    ] {
        for text in [written, canonical] {
            assert_eq!(strings(&config(&zone_to(text)).zones[0].upstreams), [canonical]);
        }
    }
}

#[test]
fn a_watch_defaults_to_its_registrys_port() {
    for (written, canonical) in [
        ("http://localhost/", "http://127.0.0.1:8500"),
        ("https://10.0.0.9", "https://10.0.0.9:8501#10.0.0.9"),
        ("kubernetes", "kubernetes"),
        ("kubernetes://API.test:6443", "kubernetes://api.test:6443#api.test"),
        ("kubernetes://10.0.0.9", "kubernetes://10.0.0.9:443#10.0.0.9"),
        ("kubernetes://[fd00::1]:6443#api.test", "kubernetes://[fd00::1]:6443#api.test"),
    ] {
        let zones = config(&zone_with(&format!("watch = '{written}'"))).zones;
        assert_eq!(strings(&zones[0].watch), [canonical]);
    }
}

#[test]
fn a_zone_is_named_by_a_domain_in_any_form_or_by_a_network() {
    let cases: &[(&str, &[&str])] = &[
        (".Cluster.LOCAL.", &["cluster.local."]),
        ("_msdcs.corp", &["_msdcs.corp."]),
        ("10.0.0.0/8", &["10.in-addr.arpa."]),
        ("127.0.0.1/8", &["127.in-addr.arpa."]),
        ("0.0.0.0/0", &["in-addr.arpa."]),
        ("10.4.0.0/15", &["4.10.in-addr.arpa.", "5.10.in-addr.arpa."]),
        ("192.0.2.6/31", &["6.2.0.192.in-addr.arpa.", "7.2.0.192.in-addr.arpa."]),
        ("2001:db8::/32", &["8.b.d.0.1.0.0.2.ip6.arpa."]),
        ("fc00::/7", &["c.f.ip6.arpa.", "d.f.ip6.arpa."]),
    ];
    for (written, expected) in cases {
        let zones = crate::config::parse(&zone_named(written)).unwrap().zones;
        assert_eq!(strings(zones.iter().map(|zone| &zone.name)), *expected);
    }
}

proptest! {
    #[test]
    fn any_value_is_refused_or_survives_being_printed(
        line in any::<prop::sample::Index>(),
        value in "(tls://|https://|\\[)?([0-9]{1,3}|[0-9]{18,21}|::|10\\.0\\.0\\.|[-.:/%@#\\] ]|[a-zMé]){0,6}",
    ) {
        let text = repository_text("testdata/config/every-key.toml");
        let mut lines = strings(text.lines());
        let line = line.get_mut(&mut lines);
        *line = format!("{} = '{value}'", line.split(' ').next().unwrap());
        if let Ok(first) = read(&lines.join("\n")) {
            let second = config(&first.to_string());
            prop_assert_eq!(second.zones, first.zones);
            prop_assert_eq!(second.server, first.server);
        }
    }
}
