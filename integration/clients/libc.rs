//! The stub resolvers of C libraries, which find us through resolv.conf.

use std::collections::BTreeSet;
use std::process::Command;

use tempfile::TempDir;

use crate::support::*;

tests![glibc_finds_all_240_members_through_an_outage, musl_finds_a_service_through_an_outage];

fn glibc_finds_all_240_members_through_an_outage() {
    assert_found_through_an_outage(240, tool("getent").args(["--service=dns", "ahosts"]));
}

/// Before 1.2.4 musl has no TCP, so the set is one that fits in 512 bytes.
fn musl_finds_a_service_through_an_outage() {
    let folder = TempDir::new().unwrap();
    let program = folder.path().join("lookup");
    let source = concat!(env!("CARGO_MANIFEST_DIR"), "/integration/clients/lookup.c");
    let flags = ["-static", "-Wall", "-Wextra", "-Werror", source, "-o"];
    run_to_end(tool("musl-gcc").args(flags).arg(&program)).success();
    assert_found_through_an_outage(20, &mut Command::new(program));
}

/// To succeed, `lookup` needs more than the addresses: it also waits for the empty AAAA answer,
/// and for the NXDOMAIN of the first domain that it searches.
fn assert_found_through_an_outage(count: u8, lookup: &mut Command) {
    let namespace = Namespace::enter();
    let resolv_conf = "nameserver 127.0.0.1\nsearch node.consul service.consul\n";
    namespace.replace("/etc/resolv.conf", resolv_conf);
    let agent = Agent::double();
    agent.register("web", members("web", count));
    let holdfast = Setup::new().consul(agent.dns, "").with("listen = ['127.0.0.1:53']").start();
    lookup.arg("web");
    let mut found = || -> BTreeSet<_> {
        let shown = run_to_end(lookup).success();
        shown.lines().filter_map(|line| line.split(' ').next()).map(str::to_owned).collect()
    };
    let all = members("web", count).map(|member| member.address).collect();
    assert_eq!(found(), all);

    agent.freeze();
    assert_eq!(found(), all);
    assert!(holdfast.metric("stale_answers_total") >= 4.0);
    assert_eq!(holdfast.metric("queries_total outcome=failure"), 0.0);

    agent.deregister("web", "web-0");
    agent.thaw();
    wait_until("the member is gone", || found().len() == all.len() - 1);
}
