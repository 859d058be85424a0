//! Getting the listening sockets, from the kernel, from systemd, or from the daemon that this one
//! takes over from.

use std::io;
use std::net::{SocketAddr, TcpListener};

use anyhow::{Context, anyhow, bail};
use nix::sys::socket::{setsockopt, sockopt};
use socket2::{Domain, Socket, Type};
use tracing::{info, warn};

use super::listener::{Endpoint, Protocol};
use crate::config::{self, Wanted};

/// Room for a burst of some thousands of queries. Without privilege the kernel grants `rmem_max`.
const RECEIVE_BUFFER: usize = 2 << 20;
/// A reply to a client that answers no ARP waits in the kernel, and counts against our send buffer.
/// Each such client can fill 208 KiB (`unres_qlen_bytes`), which is the whole default buffer. The
/// kernel doubles this figure, so it has room for 78 of them. Without privilege it grants
/// `wmem_max`. The buffer is only a limit, and takes no memory while it is empty.
const SEND_BUFFER: usize = 8 << 20;
const BACKLOG: i32 = 4096;

/// Opens every configured address. If `offered` has sockets for one, they are taken from there.
///
/// Sockets that systemd passed take the place of `listen`, and of any encrypted listener on the
/// same address.
pub fn bind(server: &config::Server, offered: &mut Vec<Socket>) -> anyhow::Result<Vec<Endpoint>> {
    let inherited = inherit(server)?;
    let is_passed = |protocol, addr| {
        inherited.iter().any(|passed| (passed.protocol, passed.addr) == (protocol, addr))
    };
    let mut wanted = Vec::new();
    for &Wanted { at, required, when_present } in &server.listen {
        // Only the absence of its address is excused, and that does not fail the bind.
        let required = required || when_present;
        // TCP comes first. Its port is never shared, so a second daemon fails here.
        for protocol in [Protocol::Tcp, Protocol::Udp] {
            if !inherited.iter().any(|passed| passed.protocol == protocol) {
                wanted.push((protocol, at, required, when_present));
            } else if required && !is_passed(protocol, at) {
                warn!("systemd's sockets replace `listen`, and lack {protocol}://{at}");
            }
        }
    }
    for (protocol, addrs) in
        [(Protocol::Tls, &server.listen_tls), (Protocol::Https, &server.listen_https)]
    {
        let unpassed = addrs.iter().filter(|&&addr| !is_passed(protocol, addr));
        wanted.extend(unpassed.map(|&addr| (protocol, addr, true, false)));
    }

    let mut endpoints = inherited;
    for (protocol, addr, required, freebind) in wanted {
        match open(protocol, addr, freebind, server.threads, offered) {
            Ok(sockets) => {
                endpoints.push(Endpoint { protocol, addr, from_systemd: false, sockets })
            }
            Err(error) if required => return Err(bind_error(&error, protocol, addr)),
            Err(error) => info!(%addr, %protocol, %error, "not listening on an optional address"),
        }
    }
    Ok(endpoints)
}

/// A TCP listener for something other than DNS.
pub fn bind_tcp(addr: SocketAddr, offered: &mut Vec<Socket>) -> anyhow::Result<TcpListener> {
    let sockets = open(Protocol::Tcp, addr, false, 1, offered);
    Ok(sockets.map_err(|error| bind_error(&error, Protocol::Tcp, addr))?.remove(0).into())
}

/// At least one socket. A new UDP address gets `count`, one for each worker. With `freebind`, the
/// host need not have the address.
fn open(
    protocol: Protocol,
    addr: SocketAddr,
    freebind: bool,
    count: usize,
    offered: &mut Vec<Socket>,
) -> io::Result<Vec<Socket>> {
    let kind = if protocol == Protocol::Udp { Type::DGRAM } else { Type::STREAM };
    let taken = Vec::from_iter(offered.extract_if(.., |socket| {
        socket.r#type().is_ok_and(|its| its == kind)
            && socket.local_addr().is_ok_and(|its| its.as_socket() == Some(addr))
    }));
    if !taken.is_empty() {
        return Ok(taken);
    }
    if kind == Type::STREAM {
        return Ok(vec![listen_tcp(addr, freebind)?]);
    }
    let bound = |index| {
        let socket = new_socket(addr, Type::DGRAM, freebind)?;
        // The first socket gets SO_REUSEPORT only after it is bound. With it before, the bind would
        // succeed beside another process's sockets, and the two would split the queries.
        socket.set_reuse_port(index > 0)?;
        prepare_udp(&socket, addr)?;
        socket.bind(&addr.into())?;
        socket.set_reuse_port(count > 1)?;
        Ok(socket)
    };
    (0..count).map(bound).collect()
}

fn listen_tcp(addr: SocketAddr, freebind: bool) -> io::Result<Socket> {
    let socket = new_socket(addr, Type::STREAM, freebind)?;
    socket.set_reuse_address(true)?;
    socket.bind(&addr.into())?;
    socket.listen(BACKLOG)?;
    Ok(socket)
}

fn new_socket(addr: SocketAddr, kind: Type, freebind: bool) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(addr), kind.nonblocking(), None)?;
    if addr.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    if freebind {
        // Linux applies this option to IPv6 sockets too.
        socket.set_freebind_v4(true)?;
    }
    Ok(socket)
}

fn prepare_udp(socket: &Socket, addr: SocketAddr) -> io::Result<()> {
    // systemd may have granted more than we could.
    if socket.recv_buffer_size()? < RECEIVE_BUFFER
        && setsockopt(socket, sockopt::RcvBufForce, &RECEIVE_BUFFER).is_err()
    {
        socket.set_recv_buffer_size(RECEIVE_BUFFER)?;
    }
    if socket.send_buffer_size()? < SEND_BUFFER
        && setsockopt(socket, sockopt::SndBufForce, &SEND_BUFFER).is_err()
    {
        socket.set_send_buffer_size(SEND_BUFFER)?;
    }
    // Only a wildcard socket must be told which address was asked.
    match addr {
        _ if !addr.ip().is_unspecified() => {}
        SocketAddr::V4(_) => setsockopt(socket, sockopt::Ipv4PacketInfo, &true)?,
        SocketAddr::V6(_) => setsockopt(socket, sockopt::Ipv6RecvPacketInfo, &true)?,
    }
    Ok(())
}

fn inherit(server: &config::Server) -> anyhow::Result<Vec<Endpoint>> {
    let mut passed = listenfd::ListenFd::from_env();
    let count = passed.len();
    let endpoint = |index| {
        let socket = match (passed.take_udp_socket(index), passed.take_tcp_listener(index)) {
            (Ok(Some(udp)), _) => Socket::from(udp),
            (_, Ok(Some(tcp))) => Socket::from(tcp),
            _ => bail!("socket {} from systemd is neither UDP nor TCP", index + 1),
        };
        let addr =
            socket.local_addr()?.as_socket().context("a socket from systemd has no address")?;
        socket.set_nonblocking(true)?;
        let protocol = match socket.r#type()? {
            Type::DGRAM => prepare_udp(&socket, addr).map(|()| Protocol::Udp)?,
            _ if server.listen_tls.contains(&addr) => Protocol::Tls,
            _ if server.listen_https.contains(&addr) => Protocol::Https,
            _ => Protocol::Tcp,
        };
        Ok(Endpoint { protocol, addr, from_systemd: true, sockets: vec![socket] })
    };
    (0..count).map(endpoint).collect()
}

fn bind_error(error: &io::Error, protocol: Protocol, addr: SocketAddr) -> anyhow::Error {
    let port = addr.port();
    let advice = match error.kind() {
        io::ErrorKind::AddrInUse => format!(
            "; `ss -lntup 'sport = :{port}'` shows what has it. If that is holdfast, `--take-over` \
             replaces it. If it is systemd-resolved, set \
             DNSStubListener=no in /etc/systemd/resolved.conf and restart it, or listen on another address"
        ),
        io::ErrorKind::PermissionDenied => "; a port below 1024 needs the capability \
            CAP_NET_BIND_SERVICE. Use the systemd unit, run `sudo setcap cap_net_bind_service=+ep` on the \
            binary, or choose a higher port, as in `--listen 127.0.0.1:1053`"
            .to_owned(),
        io::ErrorKind::AddrNotAvailable => "; no interface of this host has that address".to_owned(),
        _ => String::new(),
    };
    anyhow!("cannot listen on {addr} ({protocol}): {error}{advice}")
}
