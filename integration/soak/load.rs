//! Clients that ask at a fixed rate, however long the answers take, and never ask twice.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::unfold;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpStream, UdpSocket};
use tokio::runtime::Builder;
use tokio::time::{MissedTickBehavior, interval, timeout};

use super::clock::now;
use super::judge::Judge;
use super::records::{SERVICES, Subject};
use crate::support::*;

const GIVE_UP: Duration = Duration::from_secs(10);

pub fn run(server: SocketAddr, per_second: u32, end: Duration, judge: &Judge) {
    Builder::new_current_thread().enable_all().build().unwrap().block_on(async {
        let mut pace = interval(Duration::from_secs(1) / per_second);
        pace.set_missed_tick_behavior(MissedTickBehavior::Skip);
        let turns = unfold(pace, |mut pace| async {
            pace.tick().await;
            (now() < end).then_some(((), pace))
        });
        turns.for_each_concurrent(None, |()| ask(server, judge)).await;
    });
}

async fn ask(server: SocketAddr, judge: &Judge) {
    let subject = match rand::random_range(0..10) {
        0..5 => Subject::Service(rand::random_range(0..SERVICES)),
        5..7 => Subject::Alias(rand::random_range(0..SERVICES)),
        7..9 => Subject::OneOff(rand::random()),
        _ => Subject::Missing(rand::random_range(0..SERVICES / 4)),
    };
    let (query, sent) = (query(&subject.name(), AAAA).to_vec().unwrap(), now());
    let reply = match rand::random_ratio(1, 20) {
        true => timeout(GIVE_UP, over_tcp(server, &query)).await,
        false => timeout(GIVE_UP, over_udp(server, &query)).await,
    };
    judge.hear(subject, sent, reply.ok().and_then(Result::ok).map(|wire| Reply::read(&wire)));
}

async fn over_udp(server: SocketAddr, query: &[u8]) -> io::Result<Vec<u8>> {
    let socket = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0)).await?;
    socket.connect(server).await?;
    socket.send(query).await?;
    let mut reply = Vec::with_capacity(8192);
    // A late reply to the port's last user may come first.
    while reply.get(..2) != query.get(..2) {
        reply.clear();
        socket.recv_buf(&mut reply).await?;
    }
    Ok(reply)
}

async fn over_tcp(server: SocketAddr, query: &[u8]) -> io::Result<Vec<u8>> {
    let mut stream = TcpStream::connect(server).await?;
    stream.write_all(&frame(query)).await?;
    let mut reply = vec![0; stream.read_u16().await?.into()];
    stream.read_exact(&mut reply).await.map(|_| reply)
}
