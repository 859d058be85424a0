//! Local zones and their files.

use super::*;

const ZONE: &str = r#"; A comment with a " and a (.
$TTL 1h
@ IN SOA ns first\.last (  ; the server and the mailbox
        2024010101 2h 30m 2w
        300 )
        NS ns
        MX 10 @
ns      60 IN A 192.0.2.1
        in 30 aaaa 2001:db8::1
NS      A 192.0.2.2
ns      A 192.0.2.2
www     CNAME my_host.Other.
_a._tcp SRV 1 2 80 ns
txt     TXT ( "a; (b" c
              "\"\065" )
caa     CAA 0 issue "ca.example"
any     TYPE65280 \# 2 ab CD
$origin sub
a       A 192.0.2.3
"#;

#[test]
fn a_zone_file_is_read_in_all_its_forms() {
    let expected = [
        "_a._tcp.example. 30 SRV 1 2 80 ns.example., 192.0.2.1, 192.0.2.2, 2001:db8::1",
        "a.sub.example. 3600 A 192.0.2.3",
        r"any.example. 3600 TYPE65280 \# 2 abcd",
        r#"caa.example. 3600 CAA 0 issue "ca.example""#,
        "example. 3600 MX 10 example.",
        "example. 3600 NS ns.example.",
        r"example. 3600 SOA ns.example. first\.last.example. 2024010101 7200 1800 1209600 300",
        "ns.example. 30 AAAA 2001:db8::1",
        "ns.example. 60 A 192.0.2.1, 192.0.2.2",
        r#"txt.example. 3600 TXT a; (bc"A"#,
        "www.example. 3600 CNAME my_host.other.",
    ];
    for bytes in encodings(&format!("{ZONE};")) {
        assert_eq!(dump(&Files::zone(bytes).load()), expected);
    }
}

/// The zone and the questions are those of RFC 4592 2.2.1, without its delegation.
#[test]
fn wildcards_follow_the_rfc() {
    let files = Files::zone(
        "* TXT wildcard\n* MX 10 host1\nsub.* TXT other\nhost1 A 192.0.2.1\n\
         _ssh._tcp.host1 SRV 0 0 22 host1\n_ssh._tcp.host2 SRV 0 0 22 host2",
    );
    assert_answers(
        &files.load(),
        &[
            ("host3.example MX", "10 host1.example."),
            ("host3.example A", "NoData"),
            ("foo.bar.example TXT", "wildcard"),
            ("host1.example MX", "NoData"),
            ("sub.*.example MX", "NoData"),
            ("_telnet._tcp.host1.example SRV", "NxDomain"),
            ("host2.example MX", "NoData"),
            ("ghost.*.example MX", "NxDomain"),
            ("example TXT", "NoData"),
        ],
    );
}

#[test]
fn a_negative_answer_lasts_as_the_soa_says_or_a_minute() {
    let name: Name = "absent.example".parse().unwrap();
    for (zone, ttl) in [("", 60), ("@ 900 SOA a b 1 1 1 1 5", 5), ("@ 7 SOA a b 1 1 1 1 900", 7)] {
        let data = Files::zone(zone).load();
        assert_eq!(data.lookup(name.view(), Type::A).unwrap().entry.ttl, ttl);
        assert_answers(&data, &[("absent.example A", "NxDomain"), ("example A", "NoData")]);
        assert_ne!(ask(&data, "example SOA"), "NoData");
    }
}

#[test]
fn only_a_file_passes_a_ttl_on_to_the_next_record() {
    let records = "a 5 A 192.0.2.1\nb A 192.0.2.1";
    assert_eq!(dump(&Files::zone(records).load())[1], "b.example. 5 A 192.0.2.1");
    let inline = Files::new(&format!("local-records = '''{records}'''"));
    assert_eq!(dump(&inline.load())[1], "b. 60 A 192.0.2.1");
}

#[test]
fn an_included_file_has_its_own_origin_and_lines() {
    let files = Files::zone("$INCLUDE more/part sub\nb A 192.0.2.2");
    files.write("more/part", "a A 192.0.2.1\n$ORIGIN x");
    assert_answers(
        &files.load(),
        &[("a.sub.example A", "192.0.2.1"), ("b.example A", "192.0.2.2")],
    );
    files.write("more/part", "\na A bad");
    assert!(files.relative(files.try_load().err().unwrap()).starts_with("more/part:2: "));
}

#[test]
fn an_error_names_its_line_and_cause() {
    let long = format!("a TXT {}", "x".repeat(256));
    for (bad, message) in [
        ("a A 192.0.2.300", r#"expected an IPv4 address, found "192.0.2.300""#),
        ("a A 192.0.2.1 192.0.2.2", "expected one address after A"),
        ("a 192.0.2.1", r#"expected a record type such as A, CNAME or TXT, found "192.0.2.1""#),
        (" b A 192.0.2.1", "a line that starts with a space has no name of its own"),
        ("a CH TXT x", r#"found "CH""#),
        ("a 60", "found no type"),
        ("a 4000000000 A 192.0.2.1", "expected a TTL"),
        ("a SRV 80 b", "expected PRIORITY WEIGHT PORT NAME after SRV"),
        ("a TLSA x", "cannot read the TLSA data"),
        ("a TXT \"x", "a quote is never closed"),
        ("a TXT ( x", "a ( is never closed"),
        (&long, "more than 255 bytes"),
        ("a.other. A 192.0.2.1", "a.other. is outside the zone example."),
        ("ok CNAME b", "ok.example. has both a CNAME and other records"),
        ("alias A 192.0.2.1", "alias.example. has both a CNAME and other records"),
        ("alias CNAME b", "alias.example. has a second CNAME"),
        ("@ CNAME b", "cannot be a CNAME"),
        ("a SOA a b 1 1 1 1 1", "the SOA must be at example."),
        ("a DNAME b", "DNAME records cannot be served locally"),
        ("#a A 192.0.2.1", "a comment starts with ;"),
        ("$GENERATE 1-2 a$ A 192.0.2.$", "expected $TTL TIME"),
        ("$INCLUDE absent", "cannot read absent"),
        ("$INCLUDE zone", "more than 8 deep"),
    ] {
        let files = Files::zone(format!("ok A 192.0.2.1\nalias CNAME ok\n{bad}\n; the end\n"));
        let error = files.relative(files.try_load().err().expect(bad));
        assert!(error.starts_with("zone:3: ") && error.contains(message), "{bad}: {error}");
    }
}

#[test]
fn likely_mistakes_are_pointed_out() {
    let files = Files::zone("a.example A 192.0.2.1\nsub NS a\n@ NS a");
    let expected = [
        "zone:1: this record's name is a.example.example. because it has no last dot",
        "zone:2: delegations are not followed; to forward sub.example. add a [[zone]] for it",
    ];
    assert_eq!(files.warnings(&files.load()), expected);
    let empty = Files::zone("");
    assert_eq!(
        empty.warnings(&empty.load()),
        ["zone has no records, so every name in example. is denied"]
    );
}
