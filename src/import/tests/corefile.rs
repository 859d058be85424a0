//! Corefiles.

use std::fs;

use proptest::prelude::*;

use super::{assert_carried, import};
use crate::config::tests::{host, read, saved, strings};
use crate::config::{self, zone_name};
use crate::import::Dialect::Coredns;
use crate::import::{file_on, text};

#[test]
fn names_go_where_coredns_sends_them() {
    for (corefile, expected) in [
        (".\nforward . 192.0.2.1", ". 192.0.2.1:53"),
        ("dns://a:53, b {\nforward . 192.0.2.1:54\n}", "a 192.0.2.1:54; b 192.0.2.1:54"),
        // The first forward that takes a name gets it, even if a later one is more specific.
        (". {\nforward . 192.0.2.1\nforward a 192.0.2.2\n}", ". 192.0.2.1:53"),
        (
            ". {\nforward . 192.0.2.1 {\nexcept a\n}\nforward . 192.0.2.2\n}",
            ". 192.0.2.1:53; a 192.0.2.2:53",
        ),
        // A block with a longer zone comes before any plugin of a shorter one.
        (". {\nforward b.a 192.0.2.1\n}\na {\nforward . 192.0.2.2\n}", "a 192.0.2.2:53; . denied"),
        (". {\nforward . 192.0.2.1 {\nexcept a\n}\n}", ". 192.0.2.1:53; a denied"),
        (". {\nhosts /h a\nforward . 192.0.2.1\n}", ". 192.0.2.1:53; a denied"),
        ("a {\nforward . 2001:db8::1:53\n}", "a [2001:db8::1:53]:53"),
        ("a {\nforward . 192.0.2.1 # a comment\n}", "a 192.0.2.1:53"),
    ] {
        let imported = text(Coredns, corefile).unwrap();
        assert_eq!(imported.skipped, [], "{corefile}");
        assert_eq!(routes(&imported.config), expected, "{corefile}");
    }
}

#[test]
fn plugins_carry_over() {
    for (plugin, expected) in [
        ("bind lo {\nexcept ::1\n}", r#"listen = ["127.0.0.1:53"]"#),
        ("cache {\nsuccess 9 60 5\n}", "max-ttl = \"1m\"\nmin-ttl = \"5s\""),
        ("cache {\ndisable denial\n}", "max-negative-ttl = 0"),
        ("cache {\nserve_stale\n}", "serve-stale-client-timeout = 0"),
        ("forward a 192.0.2.2 192.0.2.3 {\npolicy sequential\n}", r#"upstream-order = "listed""#),
        ("forward a tls://192.0.2.2 {\ntls /c /k\n}", r#"tls-client-key = "/k""#),
        ("forward . /run/nameservers", r#"resolv-file = "/run/nameservers""#),
        ("forward cluster.local 192.0.2.2", "discovery = true"),
        ("hosts /h {\n::1 a\nttl 9\nno_reverse\nfallthrough\n}", r#"["a 9 AAAA ::1"]"#),
        ("cache {\nserve_stale 1h verify 100ms\n}", r#"serve-stale-client-timeout = "100ms""#),
        ("forward a https://192.0.2.2 {\ntls_servername n\n}", "https://192.0.2.2:443/dns-query#n"),
        ("bufsize 1400", "max-udp-size = 1400"),
    ] {
        assert_carried(Coredns, &format!(". {{\n{plugin}\nforward . 192.0.2.1\n}}"), expected);
    }
}

#[test]
fn what_does_not_carry_over_is_listed() {
    for (corefile, reason) in [
        (". {\ntemplate IN A {\nrcode NXDOMAIN\n}\n}", "nothing like this plugin"),
        (". {\nforward . {$UPSTREAM}\n}", "environment variable"),
        (". {\nforward . grpc://192.0.2.1\n}", "tls:// or https://"),
        (". {\ncache {\nserve_stale 1h immediate 30s\n}\n}", "its last values"),
        ("tls://.:853 {\n}", "listen-tls"),
        ("a {\n}\na {\n}", "an earlier block"),
        ("(a) {\nimport a\n}\n. {\nimport a\n}", "too deeply"),
        (". {\nforward . /etc/resolv.conf {\nforce_tcp\n}\n}", "over UDP first"),
    ] {
        let skipped = strings(import(Coredns, corefile.as_bytes()).skipped);
        assert!(matches!(&skipped[..], [only] if only.contains(reason)), "{corefile}: {skipped:?}");
    }
}

#[test]
fn files_are_imported_inside_and_outside_blocks() {
    let folder = tempfile::tempdir().unwrap();
    for (name, contents) in [
        ("Corefile", "import *.server\n. {\nimport plugins\n}"),
        ("a.server", "a {\nforward . 192.0.2.2\n}"),
        ("plugins", "forward . 192.0.2.1"),
    ] {
        fs::write(folder.path().join(name), contents).unwrap();
    }
    let imported = file_on(&host(), Coredns, &folder.path().join("Corefile"), None).unwrap();
    assert_eq!(routes(&imported.config), ". 192.0.2.1:53; a 192.0.2.2:53");
}

#[test]
fn a_hosts_file_in_the_pod_leaves_its_names_to_the_clusters_dns() {
    let corefile =
        saved(b". {\nkubernetes k8s\nhosts /pod {\nfallthrough\n}\nforward . 192.0.2.1\n}");
    let imported =
        file_on(&host(), Coredns, corefile.path(), "10.43.0.10:53".parse().ok()).unwrap();
    assert_eq!(routes(&imported.config), ". tcp://10.43.0.10:53; k8s tcp://10.43.0.10:53");
    let zones = read(&imported.config).unwrap().zones;
    assert_eq!([zones[0].policy.discovery, zones[1].policy.discovery], [false, true]);
}

proptest! {
    #[test]
    fn any_corefile_gives_a_valid_configuration(corefile in corefiles()) {
        crate::properties::import(&corefile);
    }
}

/// Files made mostly of real plugins and near-real values, with a brace out of place now and then.
fn corefiles() -> impl Strategy<Value = String> {
    let zone = r"(\.|a|b\.a|consul|cluster\.local|10\.0\.0\.0/1[456]|\(s\))(:53|:54|:0)?,?";
    let value =
        format!(r"( ({zone}|0|30|s|(tls://)?(127\.0\.0\.1|192\.0\.2\.1|::1)|/f|.{{0,4}})){{0,3}}");
    let option = "(except|force_tcp|tls|policy sequential|success|disable (success|denial)\
                  |serve_stale|fallthrough|ttl|::1)";
    let name = "(forward \\.|forward|cache|hosts|bind|kubernetes|import|prometheus|bufsize|[{}])";
    let plugin = format!("{name}{value}( \\{{\n({option}{value}\n){{0,3}}\\}})?\n");
    prop::string::string_regex(&format!("({zone}( {zone})? \\{{\n({plugin}){{0,5}}\\}}\n){{0,4}}"))
        .unwrap()
}

/// Each zone with its upstreams, then each denied domain.
fn routes(config: &str) -> String {
    let config = config::parse(config).unwrap();
    let zones = config.zones.iter().map(|zone| (&zone.name, strings(&zone.upstreams).join(" ")));
    let denied = config.server.local.domains.iter().map(|name| (name, "denied".to_owned()));
    let lines = zones.chain(denied).map(|(name, to)| format!("{} {to}", zone_name::show(name)));
    Vec::from_iter(lines).join("; ")
}
