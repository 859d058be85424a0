//! The simulated network between the resolver and its upstreams.

use std::future::pending;
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Weak};
use std::time::Duration;

use futures_util::future::BoxFuture;
use hickory_proto::op::Message;
use tokio::sync::watch;

use super::agent::Agent;
use super::client;
use super::trace::{Ending, Event, Send, Trace};
use super::upstream::{Health, Tcp, Upstream};
use crate::answer::Resolver;
use crate::base::jitter;
use crate::config;
use crate::discovery::{consul::Consul, watch::registry::Registry};
use crate::upstream::{Channel, Dial, Failure, Timing, Transport};
use crate::wire::{Request, Response, Unusable};

/// Upstreams are known by name. Their addresses are only for the configuration to mention.
pub struct Network {
    hosts: Vec<Host>,
    resolver: Weak<Resolver>,
    trace: Trace,
}

#[derive(Clone)]
struct Host {
    name: Arc<str>,
    address: IpAddr,
    upstream: watch::Sender<Upstream>,
}

impl Network {
    pub(super) fn new(trace: &Trace) -> Self {
        Self { hosts: Vec::new(), resolver: Weak::new(), trace: trace.clone() }
    }

    /// The address of the upstream `name`, which is created if it is new.
    pub fn address(&mut self, name: &str) -> IpAddr {
        if let Some(host) = self.named(name) {
            return host.address;
        }
        let address = [198, 51, 100, 1 + self.hosts.len() as u8].into();
        let upstream = watch::Sender::new(Upstream { soa: Some((60, 60)), ..Upstream::default() });
        self.hosts.push(Host { name: name.into(), address, upstream });
        address
    }

    /// Returns `None` if there is no such upstream.
    pub fn change<T>(&self, name: &str, change: impl FnOnce(&mut Upstream) -> T) -> Option<T> {
        let mut result = None;
        self.named(name)?.upstream.send_modify(|upstream| result = Some(change(upstream)));
        result
    }

    pub(super) fn attach(&mut self, resolver: &Arc<Resolver>) {
        self.resolver = Arc::downgrade(resolver);
    }

    pub(super) fn registry(&self, zone: &config::Zone) -> Option<Arc<dyn Registry>> {
        let upstream =
            self.at(zone.watch.as_ref()?.server().unwrap().target.addresses()[0]).upstream.clone();
        let client = Box::new(Agent { upstream, trace: self.trace.clone() });
        Some(Arc::new(Consul::new(zone, client)))
    }

    fn named(&self, name: &str) -> Option<&Host> {
        self.hosts.iter().find(|host| *host.name == *name)
    }

    fn at(&self, socket: SocketAddr) -> &Host {
        self.hosts.iter().find(|host| host.address == socket.ip()).expect("a simulated address")
    }
}

impl Dial for Network {
    fn channels(&self, zone: &config::Zone) -> Result<Vec<Arc<dyn Channel>>, config::Error> {
        let channel = |upstream: &config::Upstream| {
            let (host, port) = (self.at(upstream.addr).clone(), upstream.addr.port());
            host.upstream.send_modify(|upstream| upstream.zones.push(zone.name.clone()));
            let (resolver, trace) = (self.resolver.clone(), self.trace.clone());
            Arc::new(Path { host, port, resolver, trace }) as _
        };
        Ok(zone.upstreams.iter().map(channel).collect())
    }
}

struct Path {
    host: Host,
    port: u16,
    resolver: Weak<Resolver>,
    trace: Trace,
}

impl Channel for Path {
    fn exchange(
        self: Arc<Self>,
        request: Request,
        transport: Transport,
        _: Timing,
    ) -> BoxFuture<'static, Result<Response, Failure>> {
        Box::pin(async move {
            if self.is_orphaned() {
                return pending().await;
            }
            let (id, mut packet) = (jitter::bits() as u16, Vec::new());
            request.write(id, &mut packet);
            let send = Arc::new(Send {
                task: tokio::task::id(),
                upstream: self.host.name.clone(),
                port: self.port,
                stream: transport == Transport::Stream,
                other_family: request.question.qtype.other_family().is_some()
                    && !self.trace.asked_types.lock().contains(&request.question.qtype.0.into()),
                message: Message::from_vec(&packet).expect("the resolver's query is well formed"),
            });
            self.trace.note(Event::Sent(send.clone()));
            let mut flight = Flight { path: &self, send, ending: Ending::GivenUp };
            let Some((reply, packet)) = self.deliver(&flight.send, &packet).await else {
                flight.ending = Ending::Unreachable;
                return Err(Failure::Unreachable("connection refused".into()));
            };
            let result;
            (flight.ending, result) = match request.read_response(id, &packet) {
                Ok(response) => (Ending::Reply(reply), Ok(response)),
                Err(Unusable::Garbage) => (Ending::Garbage, Err(Failure::Garbage)),
                Err(Unusable::Unrelated) => pending().await,
            };
            result
        })
    }
}

impl Path {
    /// The tasks of a process that has stopped live on in this runtime, and must not be heard.
    fn is_orphaned(&self) -> bool {
        self.resolver.strong_count() == 0
    }

    /// The reply as it was meant and as it arrives, or `None` from a closed port.
    async fn deliver(&self, send: &Send, query: &[u8]) -> Option<(Message, Vec<u8>)> {
        let (health, delay) = self.fate(send);
        if health == Health::Silent {
            return pending().await;
        }
        // It is made when the query arrives, so a slow reply can be out of date.
        let (reply, mut packet) = self.host.upstream.borrow().reply(&send.message, send.stream);
        tokio::time::sleep(delay).await;
        match health {
            Health::Unreachable => return None,
            Health::Garbled => packet.truncate(packet.len() - 1),
            Health::Looping => {
                let packet = client::exchange(&self.resolver.upgrade()?, query, send.stream).await;
                return Some((Message::from_vec(&packet).unwrap(), packet));
            }
            _ => {}
        }
        Some((reply, packet))
    }

    /// How the upstream treats this send, and how long it takes to.
    fn fate(&self, send: &Send) -> (Health, Duration) {
        let counted_loss = !send.is_routine()
            && self.host.upstream.send_if_modified(|upstream| {
                upstream.losses.checked_sub(1).map(|left| upstream.losses = left).is_some()
            });
        let upstream = self.host.upstream.borrow();
        let lost = counted_loss
            || jitter::within(0..100) < upstream.loss_percent
            || upstream.ignored.as_ref() == Some(&send.query().name);
        let spread = Duration::from_millis(jitter::within(0..upstream.spread_ms + 1));
        let health = match upstream.tcp {
            _ if lost => Health::Silent,
            Tcp::Closed if send.stream => Health::Unreachable,
            Tcp::Filtered if send.stream => Health::Silent,
            _ => upstream.health,
        };
        (health, upstream.delay + spread)
    }
}

/// Notes how a send ended, even if that was by being dropped.
struct Flight<'a> {
    path: &'a Path,
    send: Arc<Send>,
    ending: Ending,
}

impl Drop for Flight<'_> {
    fn drop(&mut self) {
        let ending = std::mem::replace(&mut self.ending, Ending::GivenUp);
        if !self.path.is_orphaned() {
            self.path.trace.note(Event::Ended(self.send.clone(), ending));
        }
    }
}
