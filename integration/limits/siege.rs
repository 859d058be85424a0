//! A resolver under attack, and the well-behaved client that must not notice.

use std::net::{SocketAddr, TcpStream};
use std::ops::Deref;

use data_encoding::BASE64URL_NOPAD;
use socket2::{Domain, Socket, Type};

use crate::support::*;

/// For the resident memory of a debug build.
const MEMORY_CAP_KIB: u64 = 96 << 10;

/// The zone `.` is there to be attacked. The zone `calm` has an upstream of its own.
pub struct Siege {
    pub holdfast: Holdfast,
    _upstreams: [Upstream; 2],
}

impl Siege {
    pub fn start() -> Self {
        Self::start_with(|setup| setup.start())
    }

    pub fn start_with(start: impl FnOnce(Setup) -> Holdfast) -> Self {
        let [attacked, calm] = [3600; 2].map(Upstream::with_ttl);
        let holdfast =
            start(Setup::forwarding_to(&attacked).zone("calm", &calm, "discovery = true"));
        let siege = Self { holdfast, _upstreams: [attacked, calm] };
        siege.assert_unharmed();
        siege
    }

    /// Runs `attack`, which reaches a limit, ten times over.
    pub fn tenfold(&self, mut attack: impl FnMut(usize)) {
        let _turn = take_turn();
        for round in 0..10 {
            attack(round);
            self.assert_unharmed();
        }
    }

    /// A hit in the attacked zone and a miss in the other, over every transport.
    #[track_caller]
    pub fn assert_unharmed(&self) {
        for transport in Transport::ALL {
            let mut client = self.over(transport).connect();
            for name in ["known.test", &format!("n{}.calm", rand::random::<u64>())] {
                assert_eq!(client.ask(name, A).data(), [ADDRESS], "{name} over {transport:?}");
            }
        }
        let status = self.proc("status");
        let peak = status.split_whitespace().skip_while(|word| *word != "VmHWM:").nth(1);
        let peak: u64 = peak.unwrap().parse().unwrap();
        assert!(peak < MEMORY_CAP_KIB, "memory peaked at {peak} KiB");
    }

    /// Has the resolver take a query for each name, and waits for none of the answers.
    pub fn flood(&self, names: impl IntoIterator<Item = String>) {
        // Few enough to stay under the limit for one connection.
        for names in Vec::from_iter(names).chunks(512) {
            flood_one(&mut self.over(Transport::Tcp).connect(), names);
        }
    }
}

impl Deref for Siege {
    type Target = Holdfast;

    fn deref(&self) -> &Holdfast {
        &self.holdfast
    }
}

pub fn flood_one(connection: &mut Connection, names: &[String]) {
    names.iter().for_each(|name| connection.send(&plain_query(name, A)));
    // Queries are taken in order, and this one is answered at once.
    connection.send(&plain_query("localhost", A));
    while !connection.receive_bytes().unwrap()[12..].starts_with(b"\x09localhost") {}
}

pub fn doh_path(query: &[u8]) -> String {
    format!("/dns-query?dns={}", BASE64URL_NOPAD.encode(query))
}

pub fn http1_get(path: &str) -> Vec<u8> {
    format!("GET {path} HTTP/1.1\r\nHost: {SERVER_NAME}\r\n\r\n").into_bytes()
}

/// A connection from 127.0.2.`client`. The well-behaved client is at 127.0.0.1.
pub fn connect_as(client: usize, server: SocketAddr) -> TcpStream {
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    socket.set_reuse_address(true).unwrap();
    socket.bind(&SocketAddr::from(([127, 0, 2, client as u8 + 1], 0)).into()).unwrap();
    socket.connect(&server.into()).unwrap();
    socket.into()
}
