//! The two scripts on a real server. These tests fail if `redis-server` is not installed.

use std::process::{Child, Command, Stdio};

use redis::aio::MultiplexedConnection;
use redis::{Client, cmd};
use tempfile::TempDir;

use super::*;
use crate::base::jitter;
use crate::fleet::redis::RedisConnection;
use crate::fleet::server::{Connection, Stored};
use crate::fleet::simulated;
use crate::fleet::value::{self, MAX_VALUE_LEN, Offset};

const KEY: &str = "key";

/// It listens on a Unix socket in a folder of its own, so it needs no port.
struct RealServer {
    child: Child,
    client: MultiplexedConnection,
    connection: Box<dyn Connection>,
    /// Makes `Time(0)` a minute before the server started.
    offset: Offset,
    _folder: TempDir,
}

impl RealServer {
    async fn start() -> Self {
        let folder = TempDir::new().unwrap();
        let mut command = Command::new("redis-server");
        command.args(["--port", "0", "--unixsocket", "socket", "--save", ""]).current_dir(&folder);
        let child = command.stdout(Stdio::null()).spawn().expect("redis-server is installed");
        let client = Client::open(format!("unix://{}/socket", folder.path().display())).unwrap();
        let options = redis::AsyncConnectionConfig::new().set_response_timeout(None);
        let mut attempts = 0..3000;
        let client = loop {
            match client.get_multiplexed_async_connection_with_config(&options).await {
                Ok(client) => break client,
                Err(error) => assert!(attempts.next().is_some(), "{error}"),
            }
            tokio::time::sleep(Duration::from_millis(10)).await;
        };
        let connection = RedisConnection::boxed(client.clone(), None);
        let (now, _) = connection.read(&[KEY.to_owned()]).await.unwrap();
        Self { child, client, connection, offset: Offset(now.0 - 60_000_000), _folder: folder }
    }

    /// Returns the server's time.
    async fn write(&self, items: &[Item]) -> i64 {
        let values = [(KEY.to_owned(), value::write(KEY, items, self.offset))];
        self.connection.write(&values).await.unwrap().0
    }

    async fn stored(&self) -> Stored {
        self.connection.read(&[KEY.to_owned()]).await.unwrap().1.remove(0)
    }

    /// The scope, the type and the second of confirmation of each item.
    async fn items(&self) -> Vec<(u8, Type, i64)> {
        let Stored::Value(value) = self.stored().await else { return Vec::new() };
        let items = value::split(&value).unwrap().into_iter();
        items.map(|it| (it.scope, it.qtype, (it.confirmed - self.offset.0) / 1_000_000)).collect()
    }

    async fn run(&self, command: &mut redis::Cmd) -> redis::Value {
        command.query_async(&mut self.client.clone()).await.unwrap()
    }
}

impl Drop for RealServer {
    fn drop(&mut self) {
        self.child.kill().and_then(|()| self.child.wait()).ok();
    }
}

fn at(second: i64) -> Time {
    Time(second * 1_000_000)
}

fn answer(qtype: Type, data: &[u8], confirmed: Time) -> Item {
    let entry = entry(Kind::Data, qtype, &[(Role::Member, qtype, data)], confirmed);
    item(&name("web"), &entry, Scope::Type)
}

fn removal(confirmed: Time) -> Item {
    item(&name("web"), &entry(Kind::NxDomain, Type::A, &[], confirmed), Scope::Name)
}

#[tokio::test]
async fn the_latest_confirmation_wins_in_whatever_order_the_writes_come() {
    let server = RealServer::start().await;
    for (data, second, winner) in [(1, 20, 20), (2, 10, 20), (2, 30, 30), (2, 25, 30), (2, 40, 40)]
    {
        server.write(&[answer(Type::A, &[data; 4], at(second))]).await;
        assert_eq!(server.items().await, [(0, Type::A, winner)]);
    }
}

#[tokio::test]
async fn a_removal_takes_every_type_keeps_older_data_out_and_outlasts_it() {
    let server = RealServer::start().await;
    let mut lasting = answer(Type::TXT, b"\x01x", at(10));
    lasting.expires = at(0) + HOUR * 10;
    server.write(&[answer(Type::A, &[1; 4], at(10)), lasting.clone()]).await;
    server.write(&[removal(at(20))]).await;
    server.write(&[lasting]).await;
    assert_eq!(server.items().await, [(1, Type::A, 20)]);
    let redis::Value::Int(seconds) = server.run(cmd("TTL").arg(KEY)).await else { panic!() };
    assert!((9 * 3600..10 * 3600).contains(&seconds), "{seconds}");

    server.write(&[answer(Type::A, &[1; 4], at(30))]).await;
    assert_eq!(server.items().await, [(1, Type::A, 20), (0, Type::A, 30)]);
}

#[tokio::test]
async fn what_has_expired_or_is_dated_ahead_of_the_server_is_not_stored() {
    let server = RealServer::start().await;
    server.write(&[answer(Type::A, &[1; 4], at(-3600)), answer(Type::A, &[1; 4], at(3600))]).await;
    assert_eq!(server.stored().await, Stored::Nothing);
}

#[tokio::test]
async fn a_bad_value_is_replaced_and_an_oversized_one_is_never_sent() {
    let server = RealServer::start().await;
    let good = [answer(Type::A, &[1; 4], at(10))];
    let cut = value::write(KEY, &[removal(at(20))], server.offset);
    for bad in [b"junk", &cut[..cut.len() - 1], &cut[..20], &vec![0; MAX_VALUE_LEN + 1]] {
        server.run(cmd("SET").arg(KEY).arg(bad)).await;
        assert_eq!(server.stored().await == Stored::Oversized, bad.len() > MAX_VALUE_LEN);
        server.write(&good).await;
        assert_eq!(server.items().await, [(0, Type::A, 10)]);
    }
    server.run(cmd("DEL").arg(KEY)).await;
    server.run(cmd("LPUSH").arg(KEY).arg("junk")).await;
    assert_eq!(server.connection.renew_epoch(KEY).await, Ok(None));
    server.write(&good).await;
    assert_eq!(server.items().await, [(0, Type::A, 10)]);
}

#[tokio::test]
async fn an_item_with_a_scope_of_a_later_release_is_kept() {
    const SCOPE_OF_FIRST: usize = 4 + 8 + 8;
    let server = RealServer::start().await;
    let mut later = value::write(KEY, &[answer(Type::A, &[1; 4], at(30))], server.offset);
    later[SCOPE_OF_FIRST] = 7;
    server.run(cmd("SET").arg(KEY).arg(later)).await;
    server.write(&[removal(at(40)), answer(Type::A, &[1; 4], at(50))]).await;
    assert_eq!(server.items().await, [(7, Type::A, 30), (1, Type::A, 40), (0, Type::A, 50)]);
}

#[tokio::test]
async fn a_value_stays_within_its_bounds_by_losing_its_oldest_answers() {
    let server = RealServer::start().await;
    server.write(&[removal(at(0))]).await;
    for (len, kept) in [(1, 31), (60_000, 4)] {
        for second in 1..=40 {
            server
                .write(&[answer(
                    Type(1000 + second as u16),
                    &vec![0; len],
                    at(second) + Duration::from_micros(len as u64),
                )])
                .await;
        }
        let items = server.items().await;
        assert_eq!((items[0].0, items[1].2, items.len()), (1, 40, 1 + kept));
    }
}

#[tokio::test]
async fn the_simulated_server_merges_as_the_real_one_does() {
    let server = RealServer::start().await;
    jitter::seed(1);
    for _ in 0..100 {
        server.run(cmd("DEL").arg(KEY)).await;
        let mut expected = Vec::new();
        for _ in 0..12 {
            let pick = |count| jitter::within(0..count) as u8;
            let (confirmed, qtype) =
                (Time(i64::from(pick(8)) * 400_000), Type(1000 + u16::from(pick(2))));
            let mut item = match pick(10) {
                scope @ 0..3 => {
                    Item::flush(Scope::from_repr(scope).unwrap(), qtype, confirmed, confirmed)
                }
                3 => removal(confirmed),
                _ => answer(qtype, &[pick(2)], confirmed),
            };
            item.expires = confirmed + HOUR * (1 + u32::from(pick(3)));
            let new = value::write(KEY, std::slice::from_ref(&item), server.offset);
            let now = server.write(&[item]).await;
            expected = simulated::merge(&expected, &new, now).map_or(expected, |(value, _)| value);
            assert_eq!(server.stored().await, Stored::Value(expected.clone()));
        }
    }
}
