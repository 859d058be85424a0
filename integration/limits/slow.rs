//! Clients that say nothing, write slowly, or do not read.

use std::io::{ErrorKind, Write};
use std::thread;
use std::time::Duration;

use data_encoding::BASE64URL_NOPAD;
use hickory_proto::rr::RecordType::TXT;

use super::siege::Siege;
use crate::support::*;

tests![
    idle_connections_are_closed,
    bytes_that_trickle_in_keep_no_connection_open,
    a_client_that_does_not_read_is_dropped,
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
    let large = Upstream::scripted(|asked| {
        let records = (0..240).map(|index| record(&format!("large 3600 TXT {index:x>240}")));
        [asked.answer(records)]
    });
    let tcp = large.over(Transport::Tcp);
    let siege = Siege::start_with(|setup| setup.zone("large", tcp, "").start());
    assert_eq!(siege.over(Transport::Tcp).ask("large", TXT).answers.len(), 240);

    let query = query("large", TXT).to_vec().unwrap();
    let get =
        |path: &str| format!("GET {path} HTTP/1.1\r\nHost: {SERVER_NAME}\r\n\r\n").into_bytes();
    let doh = get(&format!("/dns-query?dns={}", BASE64URL_NOPAD.encode(&query)));
    let requests = [frame(&query), frame(&query), doh, get("/metrics")];
    // Far more than the kernel's buffers hold of the replies, and little enough of the requests.
    let _unread =
        Vec::from_iter(servers(&siege).into_iter().zip(requests).map(|(server, request)| {
            let mut stream = server.stream();
            stream.write_all(&request.repeat(800)).unwrap();
            stream
        }));
    siege.wait_for_metric("connections_closed_total reason=stalled", 2);
    siege.assert_unharmed();
    for kind in ["client", "metrics"] {
        siege.wait_for_metric(&format!("connections_closed_total kind={kind} reason=idle"), 1);
    }
    siege.assert_unharmed();
}

fn servers(siege: &Siege) -> [Endpoint; 4] {
    let [tcp, tls, https] = Transport::STREAMS.map(|transport| siege.over(transport));
    [tcp, tls, https, Transport::Tcp.at(siege.setup.metrics)]
}

fn connections(siege: &Siege) -> Vec<Box<dyn Stream>> {
    servers(siege).repeat(CONNECTIONS).into_iter().map(Endpoint::stream).collect()
}
