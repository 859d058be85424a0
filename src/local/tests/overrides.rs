//! `local-records` and `local-domains`, and which source answers.

use super::*;

#[test]
fn an_override_leaves_the_rest_of_its_domain_forwarded() {
    let files =
        Files::new("local-records = ['git.example A 192.0.2.1', 'w.example. CNAME git.example']");
    assert_answers(
        &files.load(),
        &[
            ("git.example A", "192.0.2.1"),
            ("git.example AAAA", "NoData"),
            ("w.example AAAA", "git.example."),
            ("example A", "forwarded"),
            ("www.example A", "forwarded"),
            ("x.git.example A", "forwarded"),
        ],
    );
}

#[test]
fn the_longest_domain_decides_and_a_listed_name_comes_first() {
    let files = Files::new(
        "hosts-file = 'hosts'\nlocal-domains = ['lan', 'no.test']\n\
         local-records = ['*.test A 192.0.2.1', '*.in.test A 192.0.2.2', 'h.sd.test TXT t', 'a.b.lan TXT t',\
                          'localhost A 192.0.2.9']\n\
         [[zone]]\nname = ['sd.test', 'up.lan']\nupstreams = '192.0.2.53'\n\
         [[zone]]\nname = 'z.test'\nrecords = ['h A 192.0.2.4']",
    );
    files.write("hosts", "192.0.2.3 h.sd.test h.z.test h.floor.lan h.floor.z.test");
    assert_answers(
        &files.load(),
        &[
            ("test A", "forwarded"),
            ("a.b.c.test A", "192.0.2.1"),
            ("a.test AAAA", "NoData"),
            ("in.test A", "192.0.2.1"),
            ("a.in.test A", "192.0.2.2"),
            ("no.test A", "NxDomain"),
            ("a.sd.test A", "forwarded"),
            ("h.sd.test A", "192.0.2.3"),
            ("h.sd.test TXT", "t"),
            ("a.z.test A", "NxDomain"),
            ("h.z.test A", "192.0.2.3"),
            ("floor.z.test A", "NoData"),
            ("other.lan A", "NxDomain"),
            ("floor.lan A", "NoData"),
            ("b.lan A", "NoData"),
            ("a.up.lan A", "forwarded"),
            ("localhost A", "127.0.0.1"),
        ],
    );
}

#[test]
fn other_types_can_be_forwarded_outside_local_domains() {
    let files = Files::new(
        "forward-other-types = true\nhosts-file = 'hosts'\nlocal-domains = 'lan'\n\
         local-records = ['*.test A 192.0.2.1', '*.w.lan A 192.0.2.2', 'mail MX 1 mx']\n\
         [[zone]]\nname = ['.', 'up.lan']\nupstreams = 'dns.example'",
    );
    files.write("hosts", "::3 nas nas.lan nas.up.lan nas.test dns.example");
    let data = files.load();
    assert_answers(
        &data,
        &[
            ("nas AAAA", "::3"),
            ("nas ANY", "::3"),
            ("nas A", "forwarded"),
            ("nas.lan A", "NoData"),
            ("nas.up.lan A", "forwarded"),
            ("nas.test A", "192.0.2.1"),
            ("a.test AAAA", "forwarded"),
            ("a.w.lan AAAA", "NoData"),
            ("mail A", "forwarded"),
            ("other.lan A", "NxDomain"),
            ("dns.example A", "NoData"),
            ("localhost MX", "NoData"),
        ],
    );
    assert!(data.covers("mail".parse::<Name>().unwrap().view()));
}

#[test]
fn the_addresses_of_single_labels_can_be_denied() {
    assert_answers(
        &Files::new("deny-single-labels = true").load(),
        &[
            ("printer A", "NxDomain"),
            ("printer AAAA", "NxDomain"),
            ("com DS", "forwarded"),
            ("printer.example A", "forwarded"),
            (". A", "forwarded"),
        ],
    );
    let files = Files::new(
        "deny-single-labels = true\nforward-other-types = true\nlocal-records = 'nas A 192.0.2.1'",
    );
    assert_answers(
        &files.load(),
        &[("nas A", "192.0.2.1"), ("nas AAAA", "NoData"), ("nas MX", "forwarded")],
    );
}

#[test]
fn each_answer_names_its_source() {
    let files = Files::new(
        "hosts-file = 'hosts'\nlocal-domains = 'lan'\nlocal-records = 'o A 192.0.2.1'\n\
         [[zone]]\nname = 'z'\nrecords = [\n'a TXT t',\n'a A 192.0.2.1']",
    );
    files.write("hosts", "::1 h\n192.0.2.1 h");
    let data = files.load();
    for (name, source) in [
        ("h", "hosts-file hosts:2"),
        ("o", "local-records at holdfast.toml:3"),
        ("x.lan", "local-domains lan."),
        ("a.z", "local zone z. at holdfast.toml:8"),
        ("b.z", "local zone z."),
    ] {
        let answer = data.lookup(name.parse::<Name>().unwrap().view(), Type::A).unwrap();
        assert_eq!(files.relative(answer.source), source);
    }
}

#[test]
fn an_upstreams_name_must_not_depend_on_itself() {
    let zone = |name, upstream| format!("[[zone]]\nname = '{name}'\nupstreams = {upstream}\n");
    let error = |config: &str| {
        let files = Files::new(config);
        files.write("hosts", "192.0.2.1 listed.a");
        files.try_load().err().map(|error| files.relative(error))
    };
    let direct = error(&zone(".", "'tls://dns.example'")).unwrap();
    assert!(direct.starts_with("holdfast.toml:3: upstreams: dns.example depends on itself"));
    for circular in [
        zone("a", "['192.0.2.1', 'dns.a']"),
        zone("c", "'dns.a'") + &zone("a", "'dns.b'") + &zone("b", "'dns.a'"),
        "local-records = 'dns.b CNAME dns.a'\n".to_owned() + &zone("a", "'dns.b'"),
    ] {
        assert!(error(&circular).is_some_and(|error| error.contains("depends on")), "{circular}");
    }
    for sound in [
        zone("a", "'dns.b'") + &zone("b", "'dns.c'"),
        zone("a", "'dns.b.a'") + &zone("b.a", "'192.0.2.1'"),
        "hosts-file = 'hosts'\n".to_owned() + &zone("a", "'listed.a'"),
    ] {
        assert_eq!(error(&sound), None);
    }
}
