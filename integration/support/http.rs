//! Plain HTTP, one request to a connection.

use std::io::{self, Read, Write};
use std::net::SocketAddr;

use super::client::Transport;

/// The status and the body.
pub fn get(addr: SocketAddr, path: &str) -> io::Result<(u16, String)> {
    request(addr, "GET", path, "")
}

pub fn request(addr: SocketAddr, verb: &str, path: &str, body: &str) -> io::Result<(u16, String)> {
    let (mut stream, len) = (Transport::Tcp.at(addr).tcp()?, body.len());
    // HTTP/1.0, so that the body is neither chunked nor followed by anything.
    let request = format!("{verb} {path} HTTP/1.0\r\nContent-Length: {len}\r\n\r\n{body}");
    stream.write_all(request.as_bytes())?;
    let mut response = String::new();
    stream.read_to_string(&mut response)?;
    let (head, body) = response.split_once("\r\n\r\n").ok_or(io::ErrorKind::UnexpectedEof)?;
    let status = head.split(' ').nth(1).and_then(|status| status.parse().ok());
    Ok((status.ok_or(io::ErrorKind::InvalidData)?, body.to_owned()))
}
