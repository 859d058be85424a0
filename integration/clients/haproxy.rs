//! HAProxy, which fills a backend from an SRV set. With no health checks, it connects to no member.

use std::fs;
use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;

use crate::support::*;

tests![haproxy_keeps_all_240_servers_through_an_outage];

fn haproxy_keeps_all_240_servers_through_an_outage() {
    let agent = Agent::double();
    agent.register("payments", members("payments", 240));
    let holdfast = Setup::new().consul(agent.dns, "").start();
    let (config, socket) =
        (holdfast.setup.path("haproxy.cfg"), holdfast.setup.path("haproxy.sock"));
    fs::write(&config, configuration(&holdfast, &socket)).unwrap();
    let _haproxy = Process::spawn(tool("haproxy").arg("-db").arg("-f").arg(config));
    wait_until("every server is up", || servers_up(&socket) == 240);

    agent.freeze();
    // Longer than any of its holds.
    holdfast.wait_for_metric("stale_answers_total", 12);
    assert_eq!(servers_up(&socket), 240);

    agent.deregister("payments", "payments-0");
    agent.thaw();
    wait_until("one server is down", || servers_up(&socket) == 239);
}

fn configuration(holdfast: &Holdfast, socket: &Path) -> String {
    let (dns, socket) = (holdfast.setup.listeners.dns, socket.display());
    format!(
        "global
           stats socket {socket}
           nbthread 1
           maxconn 16
         resolvers holdfast
           nameserver local {dns}
           accepted_payload_size 65535
           timeout resolve 250ms
           timeout retry 2s
           hold nx 1s
           hold other 1s
           hold refused 1s
           hold timeout 1s
           hold obsolete 1s
         backend payments
           timeout connect 1s
           timeout server 1s
           server-template s 250 _payments._tcp.service.consul resolvers holdfast init-addr none\n"
    )
}

fn servers_up(socket: &Path) -> usize {
    const RUNNING: &str = "2";
    let Ok(mut stream) = UnixStream::connect(socket) else { return 0 };
    stream.write_all(b"show servers state\n").unwrap();
    let mut table = String::new();
    stream.read_to_string(&mut table).unwrap();
    let is_up = |row: &&str| {
        let columns = Vec::from_iter(row.split(' '));
        matches!(columns[..], [_, _, _, _, address, RUNNING, ..] if address.starts_with("192.0.2."))
    };
    table.lines().filter(is_up).count()
}
