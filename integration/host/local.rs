//! Hosts files, overrides and local zones.

use std::collections::BTreeSet;
use std::fs;

use serde_json::{Value, json};

use crate::support::*;

tests![
    glibc_and_dig_find_a_hosts_file_both_ways,
    a_forwarded_type_of_a_local_name_is_never_denied,
    the_other_family_is_not_fetched_if_it_is_local,
    hosts_files_and_folders_are_followed,
    a_local_zone_answers_alike_over_every_transport,
    a_local_alias_into_a_registry_outlasts_its_outage,
    an_upstream_does_not_speak_for_a_local_name,
    a_local_alias_that_leads_nowhere_fails,
    local_records_rotate_unless_told_not_to,
    a_bad_zone_file_is_refused_at_its_line_and_changes_nothing,
    the_commands_show_local_data_and_its_source,
];

fn glibc_and_dig_find_a_hosts_file_both_ways() {
    let _namespace = Namespace::enter();
    let upstream = Upstream::with_ttl(60);
    let setup = Setup::forwarding_to(&upstream).with("listen = '127.0.0.1'\nhosts-file = 'hosts'");
    let hosts = "198.51.100.1\tPrinter.corp printer\r\nbad line\r\n2001:db8::1 printer.corp\r\n";
    fs::write(setup.path("hosts"), hosts).unwrap();
    let holdfast = setup.start();
    holdfast.wait_for_log("hosts:2: line skipped");

    let getent =
        |words: [&str; 2]| run_to_end(tool("getent").arg("--service=dns").args(words)).success();
    let both = getent(["ahosts", "PRINTER.corp"]);
    assert!(both.contains("198.51.100.1") && both.contains("2001:db8::1"), "{both}");
    assert!(getent(["ahosts", "printer"]).contains("198.51.100.1"));
    assert!(getent(["hosts", "198.51.100.1"]).ends_with(" printer.corp\n"));
    assert!(getent(["hosts", "2001:db8::1"]).ends_with(" printer.corp\n"));
    let dig = run_to_end(tool("dig").args(["printer.corp", "MX"])).success();
    assert!(
        dig.contains("NOERROR") && dig.contains("qr aa rd ra; QUERY: 1, ANSWER: 0, AUTHORITY: 1"),
        "{dig}"
    );
    assert!(upstream.asked().is_empty(), "{:?}", upstream.asked());
}

fn a_forwarded_type_of_a_local_name_is_never_denied() {
    let upstream = Upstream::scripted(|asked| {
        let mut reply = answer(&asked.query, []);
        reply.metadata.response_code = NXDomain;
        [reply.to_vec().unwrap()]
    });
    let keys = "local-records = 'git.test A 198.51.100.1'\nforward-other-types = true";
    let holdfast = Setup::forwarding_to(&upstream).with(keys).start();
    let codes = ["git.test", "other.test"].map(|name| holdfast.ask(name, AAAA).response_code);
    assert_eq!(codes, [NoError, NXDomain]);
    assert_eq!(upstream.asked().len(), 2);
}

fn the_other_family_is_not_fetched_if_it_is_local() {
    let registry = Upstream::with_ttl(0);
    let keys = "local-records = 'git.service.consul A 198.51.100.1'\nforward-other-types = true";
    let holdfast = Setup::new().with("threads = 1").with(keys).consul(&registry, "").start();
    let was_fetched = |name| {
        registry.asked().iter().any(|it| it.name() == name && it.query.queries[0].query_type == A)
    };
    holdfast.ask("git.service.consul", AAAA);
    holdfast.ask("web.service.consul", AAAA);
    wait_until("the other family of web is fetched", || was_fetched("web.service.consul."));
    assert!(!was_fetched("git.service.consul."));
}

fn hosts_files_and_folders_are_followed() {
    let upstream = Upstream::with_ttl(3600);
    let setup = Setup::forwarding_to(&upstream);
    let holdfast = setup.start();
    assert_eq!(holdfast.ask("web.test", A).data(), [ADDRESS]);
    setup.clone().with("hosts-file = ['hosts', 'hosts.d']").write();
    holdfast.run("reload").success();
    let becomes =
        |addresses: &[&str]| holdfast.ask_until("web.test", A, |reply| reply.data() == addresses);

    fs::write(setup.path("hosts"), "198.51.100.1 web.test").unwrap();
    becomes(&["198.51.100.1"]);
    fs::write(setup.path("hosts"), "198.51.100.2 web.test").unwrap();
    becomes(&["198.51.100.2"]);
    fs::create_dir(setup.path("hosts.d")).unwrap();
    fs::write(setup.path("hosts.d/more"), "198.51.100.3 web.test").unwrap();
    becomes(&["198.51.100.2", "198.51.100.3"]);
    fs::rename(setup.path("hosts.d/more"), setup.path("hosts")).unwrap();
    becomes(&["198.51.100.3"]);
    fs::remove_file(setup.path("hosts")).unwrap();
    becomes(&[ADDRESS]);
    assert_eq!(upstream.asked().len(), 1);
    assert_eq!(holdfast.metric("local_problems"), 1.0);
}

fn a_local_zone_answers_alike_over_every_transport() {
    let records = "records = ['_db._tcp SRV 0 0 5432 db', 'db A 198.51.100.1', '*.dev CNAME db']";
    let holdfast = Setup::new().local_zone("corp", records).start();
    for transport in [Transport::Udp].into_iter().chain(Transport::STREAMS) {
        let ask = |name, kind| holdfast.over(transport).ask(name, kind);
        assert_eq!(ask("a.b.dev.corp", A).data(), ["198.51.100.1", "db.corp."]);
        assert_eq!(ask("_db._tcp.corp", SRV).additional_data(), ["198.51.100.1"]);
        assert_eq!((ask("dev.corp", A).rcode(), ask("other.corp", A).rcode()), (NoError, NXDomain));
    }
    assert_eq!(holdfast.metric("unresolved_queries_total reason=local"), 16.0);
}

fn a_local_alias_into_a_registry_outlasts_its_outage() {
    let registry = Upstream::with_ttl(0);
    let holdfast = Setup::new()
        .consul(&registry, "")
        .local_zone("corp", "records = 'app CNAME web.service.consul.'")
        .start();
    let chain = [ADDRESS, "web.service.consul."];
    assert_eq!(holdfast.ask("app.corp", A).data(), chain);
    registry.set_silent(true);
    let stale = holdfast.ask("app.corp", A);
    assert!(stale.is_stale());
    assert_eq!(stale.data(), chain);
    assert_eq!(holdfast.metric("queries_total zone=consul outcome=stale"), 1.0);
}

fn an_upstream_does_not_speak_for_a_local_name() {
    let upstream = Upstream::scripted(|asked| {
        let mut reply = match asked.query.queries[0].query_type {
            SRV => answer(&asked.query, [record("www.test. 60 SRV 0 0 80 git.test.")]),
            _ => answer(
                &asked.query,
                ["www.test. 60 CNAME git.test.", "git.test. 60 A 192.0.2.66"].map(record),
            ),
        };
        reply.additionals.push(record("git.test. 60 A 192.0.2.66"));
        [reply.to_vec().unwrap()]
    });
    let holdfast =
        Setup::forwarding_to(&upstream).with("local-records = 'git.test A 198.51.100.1'").start();
    let service = holdfast.ask("www.test", SRV);
    assert_eq!((service.data().len(), service.additional_data().len()), (1, 0));
    assert_eq!(holdfast.ask("www.test", A).data(), ["198.51.100.1", "git.test."]);
    assert!(!holdfast.run("dump").success().contains("192.0.2.66"));
}

fn a_local_alias_that_leads_nowhere_fails() {
    let records = "records = ['a CNAME b', 'b CNAME a', 'out CNAME elsewhere.']";
    let namespace = Namespace::enter();
    namespace.replace("/etc/resolv.conf", "");
    let holdfast =
        Setup::new().following_resolv_conf(&namespace).local_zone("corp", records).start();
    for (name, reason) in [("a.corp", "the aliases loop"), ("out.corp", "no zone serves the alias")]
    {
        assert_eq!(holdfast.ask(name, A).rcode(), ServFail);
        assert!(holdfast.run(&format!("explain {name}")).success().contains(reason));
    }
}

fn local_records_rotate_unless_told_not_to() {
    for (rotate, expected) in [(true, 2), (false, 1)] {
        let records = "local-records = ['a A 198.51.100.2', 'a A 198.51.100.1']";
        let holdfast = Setup::new().with(&format!("rotate = {rotate}\n{records}")).start();
        let mut client = holdfast.over(Transport::Udp).connect();
        let firsts =
            BTreeSet::from_iter((0..4).map(|_| client.ask("a", A).answers[0].data.to_string()));
        assert!(firsts.len() == expected && firsts.contains("198.51.100.2"), "{firsts:?}");
    }
}

fn a_bad_zone_file_is_refused_at_its_line_and_changes_nothing() {
    let setup = Setup::new().local_zone("corp", "file = 'corp.zone'");
    let write = |text| fs::write(setup.path("corp.zone"), text).unwrap();
    let (bad, error) = ("db A 198.51.100.2\nweb A 1.2.3", "corp.zone:2: expected an IPv4 address");
    write(bad);
    assert!(run_to_end(&mut setup.command()).failure().contains(error));

    write("db A 198.51.100.1");
    let holdfast = setup.start();
    write(bad);
    setup.clone().with("local-records = 'new.corp A 198.51.100.3'").write();
    assert!(holdfast.run("check").failure().contains(error));
    assert!(holdfast.run("reload").failure().contains(error));
    assert_eq!(holdfast.ask("db.corp", A).data(), ["198.51.100.1"]);
    assert_eq!(holdfast.ask("new.corp", A).rcode(), NXDomain);

    write("db A 198.51.100.2");
    holdfast.run("reload").success();
    assert_eq!(holdfast.ask("db.corp", A).data(), ["198.51.100.2"]);
}

fn the_commands_show_local_data_and_its_source() {
    let setup = Setup::new().with("hosts-file = 'hosts'").local_zone("corp", "file = 'corp.zone'");
    fs::write(setup.path("hosts"), "bad\n198.51.100.1 printer").unwrap();
    fs::write(setup.path("corp.zone"), "\nprint 5 CNAME printer.").unwrap();
    let holdfast = setup.start();
    let folder = setup.path("").display().to_string();
    let run = |words| holdfast.run(words).success().replace(&folder, "");
    let assert_shows = |words, expected: &[&str]| {
        let shown = run(words);
        assert!(expected.iter().all(|part| shown.contains(part)), "{shown}");
    };

    let alias = "local, ttl 5s, from local zone corp. at corp.zone:2";
    let address = "local, ttl 10s, from hosts-file hosts:2";
    assert_shows(
        "explain print.corp",
        &[alias, address, "A 198.51.100.1", "a fresh answer at once"],
    );
    assert_shows("dump", &[alias, address, "1.100.51.198.in-addr.arpa. PTR"]);
    assert!(!run("dump corp").contains(address));
    assert_shows(
        "status",
        &["hosts, 1 record", "hosts:1: line skipped", "corp, corp.zone, 2 records"],
    );

    let json = |words| serde_json::from_str::<Value>(&run(words)).unwrap();
    let zone =
        json!({"kind": "zone", "name": "corp", "file": "corp.zone", "records": 2, "problems": []});
    assert_eq!(json("status --json")["local"][1], zone);
    let entry = &json("explain printer --json")["links"][0]["entry"];
    assert_eq!((&entry["local"], &entry["source"]), (&json!(true), &json!("hosts-file hosts:2")));
}
