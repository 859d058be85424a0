//! Where the implied zone `.` forwards.

use super::*;

#[test]
fn our_own_addresses_are_left_out() {
    let resolv = "nameserver 127.0.0.1\nnameserver 0.0.0.0\nnameserver ::1\nnameserver 192.0.2.1";
    assert_eq!(root(resolv, "nameserver 192.0.2.2"), ".: 192.0.2.1:53");
}

#[test]
fn systemd_resolveds_upstreams_are_next() {
    assert_eq!(root("nameserver 127.0.0.1", "nameserver 192.0.2.2"), ".: 192.0.2.2:53");
}

#[test]
fn systemd_resolveds_stub_is_used_unless_it_forwards_to_us() {
    let stub = "nameserver 127.0.0.53";
    assert_eq!(root(stub, "nameserver 192.0.2.2"), ".: 127.0.0.53:53");
    assert_eq!(root(stub, "nameserver 127.0.0.1\nnameserver 192.0.2.2"), ".: 192.0.2.2:53");
}

#[test]
fn with_none_left_there_is_no_root_zone_and_a_warning() {
    let config = with_files("nameserver 127.0.0.1", "");
    assert_eq!(routes(&config), ["consul: 127.0.0.1:8600"]);
    assert!(config.warnings[0].contains("get REFUSED"));
}

#[test]
fn an_untidy_resolv_conf_gives_its_servers_once_each() {
    let resolv = "\u{feff}nameserver\t192.0.2.1 # a\r\n;nameserver 192.0.2.9\r\noptions x:y\r\n \
                  NAMESERVER fe80::1%eth0\r\nnameserver 192.0.2.1\r\nnameserver 2001:db8::1:53";
    assert_eq!(root(resolv, ""), ".: 192.0.2.1:53 [fe80::1%2]:53 [2001:db8::1:53]:53");
}

#[test]
fn a_bad_nameserver_line_is_a_warning() {
    let config = with_files("nameserver 192.0.2.1\nnameserver 127.0.0.1:8600", "");
    assert_eq!(routes(&config)[1], ".: 192.0.2.1:53");
    assert!(config.warnings[0].starts_with("/etc/resolv.conf:2: nameserver ignored"));
}

fn with_files(resolv_conf: &str, resolved_upstreams: &str) -> Config {
    let host = Host {
        resolv_conf: Ok(resolv_conf.to_owned()),
        resolved_upstreams: Ok(resolved_upstreams.to_owned()),
        ..host()
    };
    assemble::config(&Source::new("", &host), &[]).unwrap()
}

fn root(resolv_conf: &str, resolved_upstreams: &str) -> String {
    routes(&with_files(resolv_conf, resolved_upstreams)).remove(1)
}
