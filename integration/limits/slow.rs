//! Clients that say nothing, write slowly, or do not read.

use std::io::{ErrorKind, Write};
use std::thread;
use std::time::Duration;

use hickory_proto::rr::RecordType::TXT;

use super::siege::{Siege, doh_path, http1_get};
use crate::support::*;

tests![
    idle_connections_are_closed,
    bytes_that_trickle_in_keep_no_connection_open,
    a_client_that_does_not_read_is_dropped,
    unread_http2_streams_pin_little_memory,
];

/// Of each kind.
const CONNECTIONS: usize = 10;

fn idle_connections_are_closed() {
    let siege = Siege::start();
    let mut idle = connections(&siege);
    for transport in Transport::ENCRYPTED {
        let before_handshake = siege.over(transport).tcp().unwrap();
        idle.push(Box::new(before_handshake));
    }
    siege.assert_unharmed();
    for stream in &mut idle {
        let end = stream.read(&mut [0]).map_err(|error| error.kind());
        assert!(matches!(end, Ok(0) | Err(ErrorKind::UnexpectedEof)), "{end:?}");
    }
    siege.wait_for_metric("connections_closed_total reason=idle", idle.len());
}

fn bytes_that_trickle_in_keep_no_connection_open() {
    let siege = Siege::start();
    let mut streams = connections(&siege);
    let count = streams.len();
    // As HTTP this starts a long header, and as DNS a message of 18,245 bytes.
    streams.iter_mut().for_each(|stream| stream.write_all(b"GET / HTTP/1.1\r\nSlow: ").unwrap());
    wait_until("every connection is closed", || {
        siege.assert_unharmed();
        thread::sleep(Duration::from_millis(500));
        streams.retain_mut(|stream| stream.write_all(b"x").and_then(|()| stream.flush()).is_ok());
        streams.is_empty()
    });
    siege.wait_for_metric("connections_closed_total reason=idle", count);
}

fn a_client_that_does_not_read_is_dropped() {
    let siege = holding_a_large_answer();
    let query = frame(&large_query());
    let requests =
        [query.clone(), query, http1_get(&doh_path(&large_query())), http1_get("/metrics")];
    let mut streams = servers(&siege).map(Endpoint::stream);
    for (stream, request) in streams.iter_mut().zip(requests) {
        // Far more than the kernel's buffers hold of the replies, and little of the requests.
        stream.write_all(&request.repeat(800)).unwrap();
    }
    // With all its requests read, this one is closed gracefully and not reset.
    let mut graceful = siege.over(Transport::Tcp).stream();
    graceful.write_all(&frame(&large_query()).repeat(20)).unwrap();
    siege.wait_for_metric("connections_closed_total reason=stalled", 3);
    let queued = queued_in_the_kernel(&siege);
    assert!((1..1 << 20).contains(&queued), "{queued} bytes");
    siege.assert_unharmed();
    for kind in ["client", "metrics"] {
        siege.wait_for_metric(&format!("connections_closed_total kind={kind} reason=idle"), 1);
    }
    wait_until("the kernel lets the replies go", || queued_in_the_kernel(&siege) == 0);
    siege.assert_unharmed();
}

fn unread_http2_streams_pin_little_memory() {
    const STREAMS: u32 = 128;
    let siege = holding_a_large_answer();
    let mut unread = [(); 30].map(|()| siege.over(Transport::Https).stream());
    let requests = http2_gets(&doh_path(&large_query()), STREAMS);
    unread.iter_mut().for_each(|stream| stream.write_all(&requests).unwrap());

    let mut reader = siege.over(Transport::Https).connect();
    (0..STREAMS).for_each(|_| reader.send_bytes(&large_query()).unwrap());
    (0..STREAMS).for_each(|_| assert!(reader.receive_bytes().unwrap().len() > 60_000));
    siege.wait_for_metric("connections_closed_total reason=idle", unread.len());
    siege.assert_unharmed();
}

/// Bytes that the servers have written and their clients have not taken.
fn queued_in_the_kernel(siege: &Siege) -> u64 {
    let ports = servers(siege).map(|server| format!(":{:04X}", server.addr.port()));
    let queued = |line: &str| {
        let fields = Vec::from_iter(line.split_whitespace());
        let is_ours = ports.iter().any(|port| fields[1].ends_with(port));
        is_ours.then(|| u64::from_str_radix(&fields[4][..8], 16).unwrap())
    };
    siege.proc("net/tcp").lines().filter_map(queued).sum()
}

fn holding_a_large_answer() -> Siege {
    let upstream = Upstream::scripted(|asked| {
        [asked.answer((0..240).map(|index| record(&format!("large 3600 TXT {index:x>240}"))))]
    });
    let tcp = upstream.over(Transport::Tcp);
    let siege = Siege::start_with(|setup| setup.zone("large", tcp, "").start());
    assert_eq!(siege.over(Transport::Tcp).ask("large", TXT).answers.len(), 240);
    siege
}

fn large_query() -> Vec<u8> {
    query("large", TXT).to_vec().unwrap()
}

/// The start of a conversation (RFC 9113), written by hand since a library would read the replies.
fn http2_gets(path: &str, count: u32) -> Vec<u8> {
    const PREFACE_AND_SETTINGS: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0";
    const HEADERS: u8 = 1;
    const END_STREAM_AND_HEADERS: u8 = 5;
    // GET, https and the path, by their places in HPACK's static table.
    let fields = [&[0x82, 0x87, 0x04, path.len() as u8], path.as_bytes()].concat();
    let head = [0, 0, fields.len() as u8, HEADERS, END_STREAM_AND_HEADERS];
    let gets =
        (0..count).map(|index| [&head[..], &(2 * index + 1).to_be_bytes(), &fields].concat());
    PREFACE_AND_SETTINGS.iter().copied().chain(gets.flatten()).collect()
}

fn servers(siege: &Siege) -> [Endpoint; 4] {
    let [tcp, tls, https] = Transport::STREAMS.map(|transport| siege.over(transport));
    [tcp, tls, https, Transport::Tcp.at(siege.setup.metrics)]
}

fn connections(siege: &Siege) -> Vec<Box<dyn Stream>> {
    servers(siege).repeat(CONNECTIONS).into_iter().map(Endpoint::stream).collect()
}
