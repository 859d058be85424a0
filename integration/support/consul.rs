//! A double of a Consul agent on loopback: its DNS interface and its health endpoint, after
//! replies recorded from Consul 1.10.11. It has no PTR or NS records, and no prepared queries.

#![allow(dead_code, reason = "each target that includes this file uses a part")]

use std::collections::{BTreeMap, HashMap};
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{IpAddr, Ipv4Addr, SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use hickory_proto::op::Message;
use hickory_proto::rr::RecordType::{self, A, AAAA, ANY, CNAME, SOA, SRV};
use parking_lot::{Condvar, Mutex, MutexGuard};
use rand::seq::SliceRandom;
use serde_json::{Value, json};

/// A running agent of datacenter `dc1`. It stops when dropped.
pub struct Consul {
    /// UDP and TCP.
    pub dns: SocketAddr,
    pub http: SocketAddr,
    agent: Arc<Agent>,
}

/// One instance of a service.
#[derive(Debug, Clone)]
pub struct Member {
    pub node: String,
    /// An IP address, or the host name of an external service.
    pub address: String,
    pub port: u16,
    pub tags: Vec<String>,
    pub passing: bool,
    pub weight: u16,
}

impl Member {
    pub fn new(node: impl ToString, address: impl ToString) -> Self {
        let (node, address) = (node.to_string(), address.to_string());
        Self { node, address, port: 8080, tags: Vec::new(), passing: true, weight: 1 }
    }
}

/// How many requests have reached the agent.
#[derive(Debug, Clone, Copy, Default)]
pub struct Requests {
    pub dns: u64,
    pub http: u64,
}

impl Consul {
    pub fn start() -> io::Result<Self> {
        let (udp, tcp) = bind_udp_and_tcp()?;
        let api = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
        let consul =
            Self { dns: udp.local_addr()?, http: api.local_addr()?, agent: Arc::default() };
        let [over_udp, over_tcp, over_http] = [(); 3].map(|()| consul.agent.clone());
        thread::spawn(move || over_udp.serve_udp(udp));
        thread::spawn(move || over_tcp.accept(tcp, Agent::serve_tcp));
        thread::spawn(move || over_http.accept(api, Agent::serve_http));
        Ok(consul)
    }

    /// Adds a member, or replaces the one on the same node.
    pub fn register(&self, service: &str, member: Member) {
        self.edit(service, |members| drop(members.insert(member.node.clone(), member)));
    }

    pub fn deregister(&self, service: &str, node: &str) {
        self.edit(service, |members| drop(members.remove(node)));
    }

    /// Changes a member's health, weight or anything else.
    pub fn update(&self, service: &str, node: &str, change: impl FnOnce(&mut Member)) {
        self.edit(service, |members| change(members.get_mut(node).expect("node is registered")));
    }

    /// Consul's `service_ttl` and `node_ttl`, which are 0 by default.
    pub fn set_ttl(&self, seconds: u32) {
        self.agent.change(|state| state.ttl = seconds);
    }

    /// With the servers down the agent still answers, but with SERVFAIL and status 500.
    pub fn set_servers_down(&self, down: bool) {
        self.agent.change(|state| state.servers_down = down);
    }

    /// Like SIGSTOP: sockets stay open, and what arrives is answered after [`Self::thaw`].
    pub fn freeze(&self) {
        self.agent.change(|state| state.frozen = true);
    }

    pub fn thaw(&self) {
        self.agent.change(|state| state.frozen = false);
    }

    pub fn requests(&self) -> Requests {
        self.agent.state.lock().requests
    }

    fn edit(&self, service: &str, change: impl FnOnce(&mut BTreeMap<String, Member>)) {
        self.agent.change(|state| {
            let index = state.latest_index() + 1;
            let service = state.services.entry(service.to_lowercase()).or_default();
            service.index = index;
            change(&mut service.members);
        });
    }
}

impl Drop for Consul {
    fn drop(&mut self) {
        self.agent.change(|state| state.stopped = true);
        // Only a caller gets a thread out of `accept` or `recv_from`.
        let _ = [self.dns, self.http].map(TcpStream::connect);
        let _ = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0)).and_then(|s| s.send_to(&[], self.dns));
    }
}

/// A free loopback port, bound for both transports.
pub fn bind_udp_and_tcp() -> io::Result<(UdpSocket, TcpListener)> {
    let bind = || {
        let tcp = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
        Ok((UdpSocket::bind(tcp.local_addr()?)?, tcp))
    };
    (0..16).fold(bind(), |bound, _| bound.or_else(|_| bind()))
}

const QUERIES_PER_CONNECTION: usize = 128;
const TCP_IDLE: Duration = Duration::from_secs(8);
const DEFAULT_WAIT: Duration = Duration::from_secs(300);
const ANSWERS_WITHOUT_EDNS: usize = 3;

#[derive(Default)]
struct Agent {
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    services: HashMap<String, Service>,
    ttl: u32,
    servers_down: bool,
    frozen: bool,
    stopped: bool,
    requests: Requests,
}

#[derive(Default)]
struct Service {
    index: u64,
    members: BTreeMap<String, Member>,
}

impl Agent {
    fn change(&self, change: impl FnOnce(&mut State)) {
        change(&mut self.state.lock());
        self.changed.notify_all();
    }

    /// The state once the agent is not frozen, or an error once it has stopped.
    fn awake(&self) -> io::Result<MutexGuard<'_, State>> {
        let mut state = self.state.lock();
        self.changed.wait_while(&mut state, |state| state.frozen && !state.stopped);
        if state.stopped { Err(io::ErrorKind::ConnectionAborted.into()) } else { Ok(state) }
    }

    fn accept(self: Arc<Self>, on: TcpListener, serve: fn(&Self, &TcpStream) -> io::Result<()>) {
        for stream in on.incoming().flatten().take_while(|_| !self.state.lock().stopped) {
            let agent = self.clone();
            thread::spawn(move || stream.set_nodelay(true).and_then(|()| serve(&agent, &stream)));
        }
    }

    fn serve_udp(&self, socket: UdpSocket) -> io::Result<()> {
        let mut query = [0; 4096];
        loop {
            let (len, client) = socket.recv_from(&mut query)?;
            if let Some(reply) = self.awake()?.reply(&query[..len], true) {
                socket.send_to(&reply, client)?;
            }
        }
    }

    fn serve_tcp(&self, mut stream: &TcpStream) -> io::Result<()> {
        stream.set_read_timeout(Some(TCP_IDLE))?;
        for _ in 0..QUERIES_PER_CONNECTION {
            let mut len = [0; 2];
            stream.read_exact(&mut len)?;
            let mut query = vec![0; u16::from_be_bytes(len).into()];
            stream.read_exact(&mut query)?;
            let reply = self.awake()?.reply(&query, false).ok_or(io::ErrorKind::InvalidData)?;
            stream.write_all(&[&(reply.len() as u16).to_be_bytes(), &reply[..]].concat())?;
        }
        Ok(())
    }

    fn serve_http(&self, mut stream: &TcpStream) -> io::Result<()> {
        let mut lines = BufReader::new(stream).lines().map_while(Result::ok);
        while let Some(request) = lines.next() {
            lines.by_ref().take_while(|header| !header.is_empty()).for_each(drop);
            let (head, body) = self.get(request.split(' ').nth(1).unwrap_or_default())?;
            let len = body.len();
            let response = format!("HTTP/1.1 {head}\r\nContent-Length: {len}\r\n\r\n{body}");
            stream.write_all(response.as_bytes())?;
        }
        Ok(())
    }

    /// The status and headers, then the body. Blocks while `index` is the service's latest.
    fn get(&self, target: &str) -> io::Result<(String, String)> {
        let (path, query) = target.split_once('?').unwrap_or((target, ""));
        let params: HashMap<_, _> =
            query.split('&').map(|pair| pair.split_once('=').unwrap_or((pair, ""))).collect();
        let mut state = self.awake()?;
        state.requests.http += 1;
        let Some(name) = path.strip_prefix("/v1/health/service/") else {
            return Ok(("404 Not Found".into(), String::new()));
        };
        let name = percent_encoding::percent_decode_str(name).decode_utf8_lossy().to_lowercase();
        let seen = params.get("index").and_then(|index| index.parse().ok()).unwrap_or(0);
        let wait = params.get("wait").and_then(|wait| humantime::parse_duration(wait).ok());
        // Consul adds up to a sixteenth, to spread its clients out.
        let wait = wait.unwrap_or(DEFAULT_WAIT).mul_f64(1.0 + rand::random::<f64>() / 16.0);
        let blocks = |s: &mut State| s.index(&name) <= seen && !s.servers_down && !s.stopped;
        self.changed.wait_while_for(&mut state, blocks, wait);
        drop(state);

        let state = self.awake()?;
        if state.servers_down || params.get("dc").is_some_and(|dc| *dc != "dc1") {
            return Ok(("500 Internal Server Error".into(), "No known Consul servers".into()));
        }
        let index = state.index(&name);
        let head = format!(
            "200 OK\r\nContent-Type: application/json\r\nX-Consul-Index: {index}\r\n\
             X-Consul-KnownLeader: true\r\nX-Consul-LastContact: 0"
        );
        let members = state.members(&name, params.get("tag").copied());
        let listed = members.filter(|member| member.passing || !params.contains_key("passing"));
        Ok((head, listed.map(|member| health(&name, member, index)).collect::<Value>().to_string()))
    }
}

impl State {
    fn latest_index(&self) -> u64 {
        self.services.values().map(|service| service.index).max().unwrap_or(1)
    }

    fn index(&self, service: &str) -> u64 {
        self.services.get(service).map_or_else(|| self.latest_index(), |service| service.index)
    }

    fn members(&self, service: &str, tag: Option<&str>) -> impl Iterator<Item = &Member> {
        let all = self.services.get(service).into_iter().flat_map(|s| s.members.values());
        all.filter(move |m| {
            tag.is_none_or(|tag| m.tags.iter().any(|t| t.eq_ignore_ascii_case(tag)))
        })
    }

    /// The members that a name in `consul.` stands for.
    fn named<'a>(&'a self, labels: &[&'a str]) -> Vec<&'a Member> {
        let healthy = |service, tag| self.members(service, tag).filter(|m| m.passing).collect();
        match *labels.strip_suffix(&["dc1"]).unwrap_or(labels) {
            [service, tag, "service"] if service.starts_with('_') && tag.starts_with('_') => {
                healthy(&service[1..], Some(&tag[1..]).filter(|tag| *tag != "tcp"))
            }
            [tag, service, "service"] => healthy(service, Some(tag)),
            [service, "service"] => healthy(service, None),
            [node, "node"] => {
                self.services.values().filter_map(|s| s.members.get(node)).take(1).collect()
            }
            _ => Vec::new(),
        }
    }

    fn reply(&mut self, query: &[u8], udp: bool) -> Option<Vec<u8>> {
        let message = Message::from_vec(query).ok()?;
        let question = message.queries.first()?;
        self.requests.dns += 1;
        let name = question.name.to_lowercase().to_ascii();
        let labels: Vec<_> = name.split_terminator('.').collect();
        let mut reply = Reply::to(query, question.query_type, self.ttl)?;
        let Some(labels) = labels.strip_suffix(&["consul"]) else {
            return Some(reply.with_rcode(REFUSED));
        };
        let edns = message.edns.is_some();
        let limit = if udp { message.max_payload() } else { u16::MAX }.into();
        let mut members = self.named(labels);
        members.shuffle(&mut rand::rng());
        let rcode = if labels.is_empty() {
            reply.soa(if reply.asked == SOA { ANSWER } else { AUTHORITY });
            NOERROR
        } else if self.servers_down {
            SERVFAIL
        } else {
            let most = if udp && !edns { ANSWERS_WITHOUT_EDNS } else { usize::MAX };
            reply.members(&members[..most.min(members.len())], limit);
            if members.is_empty() { NXDOMAIN } else { NOERROR }
        };
        if edns && !reply.cut && reply.fits(OPT.len(), limit) {
            reply.append(ADDITIONAL, OPT);
        }
        Some(reply.with_rcode(rcode))
    }
}

const NOERROR: u8 = 0;
const SERVFAIL: u8 = 2;
const NXDOMAIN: u8 = 3;
const REFUSED: u8 = 5;

// Where each section's count stands in the header.
const ANSWER: usize = 6;
const AUTHORITY: usize = 8;
const ADDITIONAL: usize = 10;

const QUESTION: usize = 12;
const OPT: &[u8] = &[0, 0, 41, 0x04, 0xd0, 0, 0, 0, 0, 0, 0];

/// Written by hand, because where Consul cuts a reply depends on how it compresses names.
struct Reply {
    wire: Vec<u8>,
    asked: RecordType,
    ttl: u32,
    /// A cut reply loses its OPT record too.
    cut: bool,
}

impl Reply {
    fn to(query: &[u8], asked: RecordType, ttl: u32) -> Option<Self> {
        let mut end = QUESTION;
        while *query.get(end)? != 0 {
            end += 1 + usize::from(query[end]);
        }
        let mut wire = query.get(..end + 5)?.to_vec();
        wire[ANSWER..QUESTION].fill(0);
        Some(Self { wire, asked, ttl, cut: false })
    }

    /// As many members as fit, and no TC for the rest.
    fn members(&mut self, members: &[&Member], limit: usize) {
        let (mut glue, mut glue_len) = (Vec::new(), 0);
        for member in members {
            let (kind, address) = match member.address.parse() {
                Ok(IpAddr::V4(ip)) => (A, ip.octets().to_vec()),
                Ok(IpAddr::V6(ip)) => (AAAA, ip.octets().to_vec()),
                Err(_) => (CNAME, wire_name(&member.address)),
            };
            let (answer, extra) = if self.asked == SRV {
                let fields = [1, member.weight, member.port].map(u16::to_be_bytes).concat();
                let (target, extra) = if kind == CNAME {
                    (address, None)
                } else {
                    let node = wire_name(&format!("{}.node.dc1.consul", member.node));
                    let at = self.wire.len() + 12 + fields.len();
                    let owner = if at < 0x4000 { pointer(at) } else { node.clone() };
                    (node, Some(record(&owner, kind, self.ttl, &address)))
                };
                (record(&pointer(QUESTION), SRV, self.ttl, &[fields, target].concat()), extra)
            } else if [kind, ANY].contains(&self.asked) || (kind == CNAME && members.len() == 1) {
                (record(&pointer(QUESTION), kind, self.ttl, &address), None)
            } else {
                continue;
            };
            glue_len += extra.as_ref().map_or(0, Vec::len);
            if !self.fits(answer.len() + glue_len, limit) {
                self.cut = true;
                break;
            }
            self.append(ANSWER, &answer);
            glue.extend(extra);
        }
        glue.iter().for_each(|record| self.append(ADDITIONAL, record));
        if self.count(ANSWER) == 0 {
            self.soa(AUTHORITY);
        }
    }

    fn soa(&mut self, section: usize) {
        // The question ends in the apex, then its type and class.
        let apex = pointer(self.wire.len() - wire_name("consul").len() - 4);
        let timers = [1, 3600, 600, 86400, 0].map(u32::to_be_bytes).concat();
        let data = [b"\x02ns", &apex[..], b"\x0ahostmaster", &apex, &timers].concat();
        self.append(section, &record(&apex, SOA, 0, &data));
    }

    fn fits(&self, more: usize, limit: usize) -> bool {
        self.wire.len() + more <= limit
    }

    fn count(&self, section: usize) -> u16 {
        u16::from_be_bytes([self.wire[section], self.wire[section + 1]])
    }

    fn append(&mut self, section: usize, record: &[u8]) {
        let count = self.count(section) + 1;
        self.wire[section..][..2].copy_from_slice(&count.to_be_bytes());
        self.wire.extend(record);
    }

    fn with_rcode(mut self, rcode: u8) -> Vec<u8> {
        let (response, authoritative) = (0x80, if rcode == REFUSED { 0 } else { 0x04 });
        self.wire[2] |= response | authoritative;
        self.wire[3] = rcode;
        self.wire
    }
}

fn record(owner: &[u8], kind: RecordType, ttl: u32, data: &[u8]) -> Vec<u8> {
    let [kind, class, len] = [kind.into(), 1, data.len() as u16].map(u16::to_be_bytes);
    [owner, &kind, &class, &ttl.to_be_bytes(), &len, data].concat()
}

fn pointer(offset: usize) -> Vec<u8> {
    (0xc000 | offset as u16).to_be_bytes().to_vec()
}

pub fn wire_name(name: &str) -> Vec<u8> {
    let labels = name.split_terminator('.').chain([""]);
    labels.flat_map(|label| [&[label.len() as u8], label.as_bytes()].concat()).collect()
}

fn health(service: &str, member: &Member, index: u64) -> Value {
    let Member { node, address, port, tags, passing, weight } = member;
    json!({
        "Node": {
            "ID": "", "Node": node, "Address": address, "Datacenter": "dc1",
            "TaggedAddresses": null, "Meta": null, "CreateIndex": 1, "ModifyIndex": index,
        },
        "Service": {
            "ID": service, "Service": service, "Tags": tags, "Address": "", "Meta": null,
            "Port": port, "Weights": { "Passing": weight, "Warning": 1 },
            "EnableTagOverride": false, "Proxy": { "Mode": "", "MeshGateway": {}, "Expose": {} },
            "Connect": {}, "CreateIndex": 1, "ModifyIndex": index,
        },
        "Checks": [{
            "Node": node, "CheckID": "c", "Name": "c",
            "Status": if *passing { "passing" } else { "critical" },
            "Notes": "", "Output": "", "ServiceID": service, "ServiceName": service,
            "ServiceTags": tags, "Type": "", "Interval": "", "Timeout": "", "ExposedPort": 0,
            "Definition": {}, "CreateIndex": 1, "ModifyIndex": index,
        }],
    })
}
