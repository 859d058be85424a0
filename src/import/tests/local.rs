//! The names that dnsmasq and Unbound answer themselves.

use super::import;
use crate::config::tests::read;
use crate::config::zone_name;
use crate::import::Dialect::{self, Dnsmasq, Unbound};

#[test]
fn dnsmasq_records_carry_over() {
    for (text, expected) in [
        ("address=/.a/192.0.2.1", "a A 192.0.2.1; *.a A 192.0.2.1"),
        ("address=/*.a/::1", "*.a AAAA ::1"),
        ("address=/#/#", "* A 0.0.0.0; * AAAA ::"),
        (
            "host-record=a,b,192.0.2.1,9",
            "a 9 A 192.0.2.1; b 9 A 192.0.2.1; 1.2.0.192.in-addr.arpa 9 PTR a",
        ),
        ("cname=a,*.b,c\nlocal-ttl=7", "a 7 CNAME c; *.b 7 CNAME c"),
        ("srv-host=_x._tcp,h.lan,80,1,2\ndomain=lan", "_x._tcp.lan SRV 1 2 80 h.lan"),
        ("srv-host=_x._tcp.lan", "_x._tcp.lan SRV 0 0 1 ."),
        ("mx-host=lan,mail.lan,5\nlocal=/lan/", "lan MX 5 mail.lan"),
        ("txt-record=_t.a,\"x, y\",z", r#"_t.a TXT "x, y" "z""#),
    ] {
        assert_eq!(local_data(Dnsmasq, text).0, expected);
    }
}

#[test]
fn unbound_records_follow_the_type_of_their_zone() {
    for (text, expected) in [
        ("local-data: 'A.b. 5 IN A 192.0.2.1'", "a.b 5 IN A 192.0.2.1"),
        ("local-data-ptr: '192.0.2.1 5 a.b'", "1.2.0.192.in-addr.arpa 5 PTR a.b"),
        ("local-data: 'a A 192.0.2.1' local-zone: a redirect", "a A 192.0.2.1; *.a A 192.0.2.1"),
        ("local-zone: a always_null", "a A 0.0.0.0; *.a A 0.0.0.0; a AAAA ::; *.a AAAA ::"),
    ] {
        assert_eq!(local_data(Unbound, text).0, expected);
    }
}

#[test]
fn a_domain_is_denied_unless_the_file_opens_it() {
    let ten = "10.in-addr.arpa";
    for (dialect, text, domain, denied) in [
        (Dnsmasq, "local=/lan/", "lan", true),
        (Dnsmasq, "address=/lan/", "lan", true),
        (Dnsmasq, "domain=lan,10.0.0.0/8,local", ten, true),
        (Dnsmasq, "bogus-priv", ten, true),
        (Dnsmasq, "bogus-priv\nrev-server=10.0.0.0/8,192.0.2.1", ten, false),
        (Unbound, "local-zone: lan static", "lan", true),
        (Unbound, "local-zone: lan redirect", "lan", true),
        (Unbound, "local-zone: lan transparent", "lan", false),
        (Unbound, "", ten, true),
        (Unbound, "unblock-lan-zones: yes", ten, false),
        (Unbound, "local-zone: 16.172.in-addr.arpa nodefault", "16.172.in-addr.arpa", false),
        (Unbound, "local-zone: 16.172.in-addr.arpa nodefault", "17.172.in-addr.arpa", true),
        (Unbound, "forward-zone: name: test forward-addr: 192.0.2.1", "test", false),
    ] {
        let (_, domains) = local_data(dialect, text);
        assert_eq!(domains.iter().any(|other| other == domain), denied, "{text}");
    }
}

#[test]
fn dnsmasq_reads_the_hosts_file_unless_told_not_to() {
    for (text, expected) in [
        ("addn-hosts=/a\nhostsdir=/b", &["/etc/hosts", "/a", "/b"][..]),
        ("addn-hosts=/a\nno-hosts", &["/a"]),
    ] {
        let config = read(&import(Dnsmasq, text.as_bytes()).config).unwrap();
        let files = config.server.local.hosts_files;
        assert_eq!(Vec::from_iter(files.iter().filter_map(|file| file.to_str())), expected);
    }
}

#[test]
fn a_record_leaves_the_other_types_of_its_name_forwarded() {
    let imported = import(Dnsmasq, b"no-hosts\nmx-host=corp.example,mail.corp.example");
    assert!(imported.config.contains("corp.example MX 1 mail.corp.example"));
    assert!(imported.config.contains("forward-other-types = true"));
    assert_eq!(imported.skipped, []);
}

#[test]
fn a_record_beside_an_alias_is_left_out() {
    let imported = import(Dnsmasq, b"cname=a,b\nhost-record=a,192.0.2.1");
    assert!(imported.config.contains(r#"local-records = ["a CNAME b"]"#));
    assert_eq!(imported.skipped[0].location.line, Some(2));
}

#[test]
fn a_set_that_is_too_large_to_load_is_cut() {
    let line = |n| format!("local-data: 'a AAAA ::{n:x}'\n");
    let imported = import(Unbound, String::from_iter((0..4097).map(line)).as_bytes());
    assert_eq!(read(&imported.config).unwrap().server.local.records.len(), 4096);
    assert_eq!(imported.skipped[0].location.line, Some(4097));
}

#[test]
fn a_block_list_that_is_too_long_is_cut_and_reported() {
    let text = String::from_iter((0..20_000).map(|n| format!("address=/ad{n}.example/0.0.0.0\n")));
    let imported = import(Dnsmasq, text.as_bytes());
    let kept = read(&imported.config).unwrap().server.local.records.len();
    assert_eq!(kept / 2 + imported.skipped.len(), 20_000);
    assert!(kept > 20_000 && imported.skipped[0].reason.contains("hosts file"));
}

/// The records and the denied domains of a file that carries over in full.
#[track_caller]
fn local_data(dialect: Dialect, text: &str) -> (String, Vec<String>) {
    let imported = import(dialect, text.as_bytes());
    assert_eq!(imported.skipped, [], "{text}");
    let local = read(&imported.config).unwrap().server.local;
    let records = Vec::from_iter(local.records.into_iter().map(|line| line.text));
    (records.join("; "), local.domains.iter().map(zone_name::show).collect())
}
