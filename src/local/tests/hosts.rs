//! Hosts files.

use super::*;

const HOSTS: &str = "# printers\n192.0.2.1\tPrinter.corp  printer # first floor\n\n\
                     192.0.2.2 printer.corp.\n2001:db8::1 printer.corp v6\n192.0.2.1 other printer\n\
                     0.0.0.0 ads.example\n";

#[test]
fn names_and_addresses_are_answered_both_ways() {
    let v6_reverse = format!("1.{}8.b.d.0.1.0.0.2.ip6.arpa PTR", "0.".repeat(23));
    assert_answers(
        &Files::hosts(HOSTS).load(),
        &[
            ("PRINTER.corp A", "192.0.2.1, 192.0.2.2"),
            ("printer.corp AAAA", "2001:db8::1"),
            ("printer A", "192.0.2.1"),
            ("printer ANY", "192.0.2.1"),
            ("printer AAAA", "NoData"),
            ("printer MX", "NoData"),
            ("ads.example A", "0.0.0.0"),
            ("1.2.0.192.in-addr.arpa PTR", "printer.corp."),
            ("1.2.0.192.in-addr.arpa TXT", "NoData"),
            (&v6_reverse, "printer.corp."),
            ("01.2.0.192.in-addr.arpa PTR", "forwarded"),
            ("0.0.0.0.in-addr.arpa PTR", "forwarded"),
            ("2.0.192.in-addr.arpa PTR", "forwarded"),
            ("corp A", "forwarded"),
            ("x.printer.corp A", "forwarded"),
        ],
    );
}

#[test]
fn a_file_means_the_same_however_it_is_saved() {
    let expected = dump(&Files::hosts(HOSTS).load());
    assert_eq!(expected.len(), 9, "{expected:#?}");
    for bytes in encodings(HOSTS) {
        let data = Files::hosts(bytes).load();
        assert_eq!((dump(&data), data.warnings().count()), (expected.clone(), 0));
    }
}

#[test]
fn a_bad_line_is_named_and_skipped() {
    let files = Files::hosts("192.0.2.300 a\n192.0.2.1\n192.0.2.1 b c..d\n\0\n192.0.2.1 e\n");
    let data = files.load();
    assert_answers(&data, &[("a A", "forwarded"), ("b A", "forwarded"), ("e A", "192.0.2.1")]);
    let warnings = files.warnings(&data);
    assert_eq!(
        warnings[0],
        r#"hosts:1: line skipped: expected an IP address, found "192.0.2.300""#
    );
    assert_eq!(warnings[1], "hosts:2: line skipped: expected a name after 192.0.2.1");
    assert!(warnings[2].starts_with("hosts:3: ") && warnings[2].ends_with(r#"found "c..d""#));
    assert_eq!(warnings.len(), 4);
}

#[test]
fn warnings_addresses_and_files_are_bounded() {
    let lines = (0..1100).map(|n| format!("10.0.{}.{} a\n", n / 256, n % 256));
    let files = Files::hosts(lines.collect::<String>());
    let data = files.load();
    assert_eq!(ask(&data, "a A").split(", ").count(), 1024);
    assert_eq!(files.warnings(&data)[10..], ["hosts: 76 bad lines were skipped in all"]);

    let files = Files::new("hosts-file = 'd'");
    (0..300).for_each(|n| files.write(&format!("d/{n}"), format!("0.0.0.0 n{n}")));
    let data = files.load();
    assert_eq!(dump(&data).len(), 256);
    assert!(files.warnings(&data)[0].ends_with("is not loaded: there are over 256 hosts files"));
}

#[test]
fn a_folder_is_its_files_in_order_without_backups() {
    let files = Files::new("hosts-file = 'd'");
    files.write("d/2", "192.0.2.2 a\n192.0.2.1 b a");
    files.write("d/1", "192.0.2.1 a");
    for ignored in [".hidden", "1~", "#1#", "1.dpkg-old", "1.bak", "inner/1"] {
        files.write(&format!("d/{ignored}"), "192.0.2.9 a");
    }
    let expected = [
        "1.2.0.192.in-addr.arpa. 10 PTR a.",
        "2.2.0.192.in-addr.arpa. 10 PTR a.",
        "a. 10 A 192.0.2.1, 192.0.2.2",
        "b. 10 A 192.0.2.1",
    ];
    assert_eq!(dump(&files.load()), expected);
}

#[test]
fn an_unreadable_file_keeps_its_names_and_a_removed_one_does_not() {
    let files = Files::hosts("192.0.2.1 a");
    let (path, first) = (files.0.path().join("hosts"), files.load());
    assert!(first.with_hosts_reloaded().is_none());
    fs::remove_file(&path).unwrap();
    nix::unistd::mkfifo(&path, nix::sys::stat::Mode::S_IRWXU).unwrap();
    let unreadable = first.with_hosts_reloaded().unwrap();
    assert_eq!(ask(&unreadable, "a A"), "192.0.2.1");
    assert_eq!(
        files.warnings(&unreadable),
        ["cannot read hosts-file hosts: it is not a regular file; its last contents stay in force"]
    );

    fs::remove_file(&path).unwrap();
    let removed = unreadable.with_hosts_reloaded().unwrap();
    assert_eq!(ask(&removed, "a A"), "forwarded");
    assert!(files.warnings(&removed)[0].contains("does not exist"));
}

#[test]
fn a_short_name_is_also_in_the_hosts_domain() {
    let files = Files::new("hosts-file = 'hosts'\nhosts-domain = 'lan'\nlocal-domains = 'lan'");
    files.write("hosts", "192.0.2.1 nas nas.lan\n192.0.2.2 nas\n192.0.2.3 a.b");
    let data = files.load();
    assert_answers(
        &data,
        &[
            ("nas A", "192.0.2.1, 192.0.2.2"),
            ("nas.lan A", "192.0.2.1, 192.0.2.2"),
            ("nas.other A", "forwarded"),
            ("a.b.lan A", "NxDomain"),
            ("2.2.0.192.in-addr.arpa PTR", "nas.lan."),
            ("3.2.0.192.in-addr.arpa PTR", "a.b."),
        ],
    );
    files.write("hosts", "192.0.2.4 new");
    let data = data.with_hosts_reloaded().unwrap();
    assert_answers(&data, &[("new.lan A", "192.0.2.4"), ("lan A", "NoData")]);
}
