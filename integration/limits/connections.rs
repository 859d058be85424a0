//! Too many connections, and requests that are too large.

use std::io::{BufRead, BufReader};
use std::net::SocketAddr;
use std::os::unix::net::UnixStream;

use super::siege::{Siege, connect_as, doh_path, http1_get};
use crate::support::*;

tests![
    connections_are_bounded_in_all,
    connections_are_bounded_for_each_client,
    strangers_have_few_connections_and_displace_no_client,
    connections_to_the_metrics_port_are_bounded,
    idle_control_connections_lock_no_operator_out,
    oversized_http_requests_are_refused,
];

fn connections_are_bounded_in_all() {
    let siege = Siege::start();
    assert_bounded(&siege, &dns_ports(&siege), 64, 1024, "kind=client", "limit");
}

fn connections_are_bounded_for_each_client() {
    let siege = Siege::start();
    assert_bounded(&siege, &dns_ports(&siege), 1, 256, "kind=client", "client_limit");
}

fn strangers_have_few_connections_and_displace_no_client() {
    let siege = Siege::start_with(|setup| setup.with("allow = ['127.0.0.1/32']").start());
    assert_bounded(&siege, &dns_ports(&siege), 4, 32, "kind=stranger", "limit");
    assert_eq!(siege.metric("connections_closed_total kind=client reason=limit"), 0.0);
}

fn connections_to_the_metrics_port_are_bounded() {
    let siege = Siege::start();
    assert_bounded(&siege, &[siege.setup.metrics], 8, 32, "kind=metrics", "limit");
}

fn idle_control_connections_lock_no_operator_out() {
    const LIMIT: usize = 16;
    let (siege, mut held) = (Siege::start(), Vec::new());
    let socket = siege.setup.path("control.sock");
    siege.tenfold(|_| {
        held.extend((0..LIMIT).map(|_| UnixStream::connect(&socket).unwrap()));
        assert!(siege.run("status").status.success());
        assert!(siege.metric("connections kind=control") as usize <= LIMIT);
    });
    siege.wait_for_metric("connections_closed_total kind=control reason=limit", 9 * LIMIT);
}

fn oversized_http_requests_are_refused() {
    let siege = Siege::start();
    let post = |header_len, padding| {
        let mut body = query("known.test", A).to_vec().unwrap();
        body.resize(body.len() + padding, 0);
        let head = format!(
            "POST /dns-query HTTP/1.1\r\nHost: {SERVER_NAME}\r\nFiller: {}\r\n\
             Content-Type: application/dns-message\r\nContent-Length: {}\r\n\r\n",
            "x".repeat(header_len),
            body.len()
        );
        is_accepted(siege.over(Transport::Https), &[head.as_bytes(), &body].concat())
    };
    assert_eq!([post(100, 100), post(81_920, 100), post(100, 40_960)], [true, false, false]);

    let get_query = |len| {
        let mut query = query("known.test", A).to_vec().unwrap();
        query.resize(len, 0);
        is_accepted(siege.over(Transport::Https), &http1_get(&doh_path(&query)))
    };
    assert_eq!([4096, 4097, 40_960].map(get_query), [true, false, false]);

    let get = |header_len| {
        let request =
            format!("GET /healthz HTTP/1.1\r\nFiller: {}\r\n\r\n", "x".repeat(header_len));
        is_accepted(Transport::Tcp.at(siege.setup.metrics), request.as_bytes())
    };
    assert_eq!([get(100), get(81_920)], [true, false]);
    siege.assert_unharmed();
}

/// Opens `limit` idle connections in each round, spread over `ports` and `clients` addresses.
fn assert_bounded(
    siege: &Siege,
    ports: &[SocketAddr],
    clients: usize,
    limit: usize,
    kind: &str,
    reason: &str,
) {
    /// The well-behaved client's, which may not have closed yet.
    const BYSTANDERS: usize = 3;
    let mut held = Vec::new();
    siege.tenfold(|_| {
        // The round before is kept, so that there are more than the limit.
        held.drain(..held.len().saturating_sub(limit));
        held.extend(
            (0..limit).map(|index| connect_as(index % clients, ports[index % ports.len()])),
        );
        assert!(siege.metric(&format!("connections {kind}")) as usize <= limit + BYSTANDERS);
    });
    siege.wait_for_metric(&format!("connections_closed_total {kind} reason={reason}"), limit);
    let descriptors = siege.descriptors();
    assert!(descriptors < limit + 64, "{descriptors} descriptors");
}

fn dns_ports(siege: &Siege) -> [SocketAddr; 3] {
    Transport::STREAMS.map(|transport| siege.over(transport).addr)
}

/// A refusal may be a status, or the end of the connection before the request is all sent.
fn is_accepted(server: Endpoint, request: &[u8]) -> bool {
    let (mut stream, mut status) = (server.stream(), String::new());
    let sent = stream.write_all(request);
    sent.and_then(|()| BufReader::new(stream).read_line(&mut status)).ok();
    status.starts_with("HTTP/1.1 200")
}
