//! The keys for local data.

use super::*;
use crate::config::local::Line;

fn numbered(lines: &[Line]) -> Vec<(usize, &str)> {
    lines.iter().map(|line| (line.location.line.unwrap(), line.text.as_str())).collect()
}

fn local_zone_with(lines: &str) -> String {
    format!("[[zone]]\nname = 'corp'\n{lines}")
}

#[test]
fn each_record_knows_its_line() {
    let listed = config(&local_zone_with("records = ['a A 1',\n\n 'b A 2', ' AAAA 3',\n]"));
    let expected = [(3, "a A 1"), (5, "b A 2"), (5, " AAAA 3")];
    assert_eq!(numbered(&listed.local_zones[0].records), expected);

    let indented = config(&local_zone_with("records = '''\n  a A 1\n\n    AAAA 2\n b A 3\n'''"));
    let expected = [(4, "a A 1"), (6, "  AAAA 2"), (7, "b A 3")];
    assert_eq!(numbered(&indented.local_zones[0].records), expected);
}

#[test]
fn local_settings_read_back_from_their_printed_form() {
    let first = config(
        "hosts-file = '/etc/hosts'\nlocal-records = ['a.b TXT \"x y\"']\n\
         local-domains = ['LAN.', '10.0.0.0/8', 'lan']\n\
         [[zone]]\nname = ['a', 'b']\nrecords = []\n[[zone]]\nname = 'c'\nfile = '/c.zone'",
    );
    assert_eq!(strings(&first.server.local.domains), ["lan.", "10.in-addr.arpa."]);
    assert_eq!(first.local_zones.len(), 3);
    let again = config(&first.to_string());
    assert_eq!((again.server.local, again.local_zones), (first.server.local, first.local_zones));
}

#[test]
fn a_zone_has_one_source() {
    assert_refused(&zone_with("records = []"), "line 3: upstreams: a zone has either upstreams or");
    assert_refused(&local_zone_with("records = []\nfile = 'z'"), "line 4: file: a zone has either");
    assert_refused(&local_zone_with("records = [1]"), "line 3: records: expected a record");
    assert_refused(&(zone_named("corp") + &local_zone_with("records = []")), "given twice");
}

#[test]
fn a_forwarding_key_in_a_local_zone_is_pointed_out() {
    let warnings = config(&local_zone_with("records = []\nprefetch = false")).warnings;
    assert_eq!(warnings[0], "line 4: prefetch: has no effect in a zone without upstreams");
}

#[test]
fn a_local_root_zone_ends_the_implied_one() {
    let config = config("[[zone]]\nname = '.'\nrecords = []");
    assert_eq!((routes(&config), config.warnings), (vec![], vec![]));
}

#[test]
fn consul_names_that_go_to_the_default_upstream_are_pointed_out() {
    let warns = |text: &str| config(text).warnings.iter().any(|w| w.contains(".consul names"));
    assert!(warns(&zone_named("corp")));
    assert!(warns(&zone_named(".")));
    assert!(warns(&local_zone_with("records = []")));
    assert!(!warns(""));
    assert!(!warns(&zone_named("dc1.consul")));
    assert!(!warns(&format!("local-domains = 'consul'\n{}", zone_named("corp"))));
    assert!(!warns("[[zone]]\nname = '.'\nupstreams = '127.0.0.1:8600'"));
}

#[test]
fn a_resolv_file_replaces_the_systems() {
    let host = Host { read: |path| Ok(format!("nameserver 192.0.2.{}", path.display())), ..host() };
    let config = assemble::config(&Source::new("resolv-file = '7'", &host), &[]).unwrap();
    assert_eq!(routes(&config)[1], ".: 192.0.2.7:53");
}

#[test]
fn a_host_name_is_also_the_certificates_name() {
    let names = "['Agents.Example.:8600', 'tls://dns.example', 'https://localhost.example#other']";
    let first = config(&format!("[[zone]]\nname = 'a'\nupstreams = {names}"));
    let expected = [
        "agents.example:8600",
        "tls://dns.example:853#dns.example",
        "https://localhost.example:443/dns-query#other",
    ];
    assert_eq!(strings(&first.zones[0].written_upstreams), expected);
    assert_eq!(config(&first.to_string()).zones[0], first.zones[0]);
}

#[test]
fn the_addresses_of_host_names_take_their_turn_in_the_list_and_share_its_room() {
    let mut zone = config(&zone_named("a").replace("'192.0.2.1'", "['x', '10.0.0.1', 'tcp://y']"))
        .zones
        .remove(0);
    let many = Vec::from_iter((0..20).map(|host| [10, 0, 0, host].into()));
    zone.add_named_upstreams(|_| &many, |addr| addr.ip() != many[0]);
    let upstreams = strings(&zone.upstreams);
    assert_eq!(upstreams.len(), 14);
    assert_eq!(
        [&upstreams[0], &upstreams[6], &upstreams[7]],
        ["10.0.0.1:53", "10.0.0.7:53", "tcp://10.0.0.1:53"]
    );
}
