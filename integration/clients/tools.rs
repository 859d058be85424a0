//! `dig` and `kdig`.

use std::process::Command;

use crate::support::*;

tests![dig_is_answered_while_knot_is_frozen, dig_and_kdig_are_answered_over_tls_and_https];

fn dig_is_answered_while_knot_is_frozen() {
    let knot = Peer::knot("www 1 CNAME web\nweb 1 A 192.0.2.1");
    let setup = Setup::forwarding_to(knot.listeners.dns).without_consul();
    let holdfast = setup.with("serve-stale-client-timeout = '2s'").start();
    let is_stale = |transport| {
        let shown = ask_with(tool("dig").args(["-r", transport]), holdfast.over(Transport::Udp));
        assert!(shown.contains("CNAME\tweb.test.") && shown.contains("A\t192.0.2.1"), "{shown}");
        shown.contains("EDE: 3 (Stale Answer)")
    };
    assert!(!is_stale("+notcp"));

    knot.process.signal(SIGSTOP);
    wait_until("the answer is stale", || is_stale("+notcp"));
    assert!(["+tcp", "+notcp"].repeat(3).into_iter().all(is_stale));
    knot.process.signal(SIGCONT);
    wait_until("it recovers", || !is_stale("+notcp") && holdfast.log().contains("recovered"));

    let log = holdfast.stop();
    assert_eq!(["serving stale", "recovered"].map(|line| log.matches(line).count()), [1, 1]);
    // Beside those two: listening, upstream down, upstream back, and stopped.
    assert!(log.lines().filter(|line| !line.contains("ulimit")).count() <= 6, "{log}");
}

fn dig_and_kdig_are_answered_over_tls_and_https() {
    let upstream = Upstream::with_ttl(60);
    let holdfast = Setup::forwarding_to(&upstream).start();
    let ca = format!("+tls-ca={}", holdfast.setup.path("ca.pem").display());
    let name = format!("+tls-hostname={SERVER_NAME}");
    for program in ["dig", "kdig"] {
        for (option, transport) in [
            ("+tls", Transport::Tls),
            ("+https", Transport::Https),
            ("+https-get", Transport::Https),
        ] {
            let shown =
                ask_with(tool(program).args([option, &ca, &name]), holdfast.over(transport));
            assert!(shown.contains(ADDRESS), "{program} {option}: {shown}");
        }
    }
}

fn ask_with(tool: &mut Command, server: Endpoint) -> String {
    let (ip, port) = (server.addr.ip(), server.addr.port());
    let arguments = format!("@{ip} -p {port} +retry=0 +timeout=20 www.test A");
    run_to_end(tool.args(arguments.split(' '))).success()
}
