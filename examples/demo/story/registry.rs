//! A stand-in service registry with a few services, and an alias for one of them.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use hickory_proto::op::{Header, HeaderCounts, Metadata, ResponseCode};
use hickory_proto::rr::rdata::CNAME;
use hickory_proto::rr::{Name, RData, Record, RecordType};
use hickory_server::net::runtime::Time;
use hickory_server::server::{Request, RequestHandler, ResponseHandler, ResponseInfo, Server};
use hickory_server::zone_handler::MessageResponseBuilder;
use parking_lot::Mutex;
use tokio::net::UdpSocket;
use tokio::runtime::Builder;

/// An alias of [`WEB`].
pub const ALIAS: &str = "shop.internal";
pub const WEB: &str = "web.service.consul";
pub const OTHERS: [&str; 3] = ["mail.service.consul", "api.service.consul", "db.service.consul"];
/// The address that every service starts with.
pub const MEMBER: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 1);
pub const TTL: Duration = Duration::from_secs(3);
const ALIAS_TTL: u32 = 120;
const LATENCY: Duration = Duration::from_millis(20);

#[derive(Clone)]
pub struct Registry {
    pub address: SocketAddr,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
struct State {
    services: BTreeMap<&'static str, Ipv4Addr>,
    is_silent: bool,
    queries: usize,
}

impl Registry {
    /// It serves on `port` of the loopback address until the process ends. Port 0 is any free one.
    pub fn start(port: u16) -> Result<Self> {
        let runtime = Builder::new_current_thread().enable_all().build()?;
        let socket = runtime.block_on(UdpSocket::bind((Ipv4Addr::LOCALHOST, port)));
        let socket = socket.with_context(|| format!("the registry cannot use port {port}"))?;
        let registry = Self { address: socket.local_addr()?, state: Arc::default() };
        OTHERS.into_iter().chain([WEB]).for_each(|service| registry.register(service, MEMBER));
        let mut server = Server::new(registry.clone());
        std::thread::spawn(move || {
            runtime.block_on(async {
                server.register_socket(socket);
                server.block_until_done().await
            })
        });
        Ok(registry)
    }

    /// Adds a service, or moves it.
    pub fn register(&self, service: &'static str, member: Ipv4Addr) {
        self.state.lock().services.insert(service, member);
    }

    pub fn deregister(&self, service: &str) {
        self.state.lock().services.remove(service);
    }

    /// Forgets every service, and goes on answering.
    pub fn wipe(&self) {
        self.state.lock().services.clear();
    }

    pub fn set_silent(&self, is_silent: bool) {
        self.state.lock().is_silent = is_silent;
    }

    /// How often [`WEB`] or its alias has been asked for.
    pub fn queries(&self) -> usize {
        self.state.lock().queries
    }

    /// `None` is no reply at all.
    fn reply_to(&self, request: &Request) -> Option<(ResponseCode, Option<Record>)> {
        let query = request.request_info().ok()?.query;
        let (name, text) = (Name::from(query.name()), query.name().to_string());
        let text = text.trim_end_matches('.');
        let mut state = self.state.lock();
        state.queries += usize::from([ALIAS, WEB].contains(&text));
        let record = match state.services.get(text) {
            _ if state.is_silent => return None,
            _ if text == ALIAS => {
                let target = CNAME(Name::from_ascii(format!("{WEB}.")).ok()?);
                Some(Record::from_rdata(name, ALIAS_TTL, RData::CNAME(target)))
            }
            Some(&member) if query.query_type() == RecordType::A => {
                Some(Record::from_rdata(name, TTL.as_secs() as u32, RData::A(member.into())))
            }
            Some(_) => None,
            None => return Some((ResponseCode::NXDomain, None)),
        };
        Some((ResponseCode::NoError, record))
    }
}

#[async_trait::async_trait]
impl RequestHandler for Registry {
    async fn handle_request<R: ResponseHandler, T: Time>(
        &self,
        request: &Request,
        mut client: R,
    ) -> ResponseInfo {
        let mut metadata = Metadata::response_from_request(&request.metadata);
        metadata.authoritative = true;
        if let Some((code, record)) = self.reply_to(request) {
            metadata.response_code = code;
            tokio::time::sleep(LATENCY).await;
            let reply = MessageResponseBuilder::from_message_request(request);
            client.send_response(reply.build(metadata, &record, [], [], [])).await.ok();
        }
        Header { metadata, counts: HeaderCounts::default() }.into()
    }
}
