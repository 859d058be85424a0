//! A stand-in service registry with one service, and an alias for it.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use hickory_proto::op::{Header, HeaderCounts, Metadata};
use hickory_proto::rr::rdata::CNAME;
use hickory_proto::rr::{Name, RData, Record};
use hickory_server::net::runtime::Time;
use hickory_server::server::{Request, RequestHandler, ResponseHandler, ResponseInfo, Server};
use hickory_server::zone_handler::MessageResponseBuilder;
use parking_lot::Mutex;
use tokio::net::UdpSocket;
use tokio::runtime::Builder;

pub const ALIAS: &str = "shop.internal";
pub const SERVICE: &str = "web.service.consul";
pub const TTL: Duration = Duration::from_secs(3);
const ALIAS_TTL: u32 = 120;
const LATENCY: Duration = Duration::from_millis(20);

#[derive(Clone)]
pub struct Registry {
    pub address: SocketAddr,
    state: Arc<Mutex<State>>,
}

struct State {
    member: Option<Ipv4Addr>,
    queries: usize,
}

impl Registry {
    /// It serves until the process ends.
    pub fn start(member: Ipv4Addr) -> Result<Self> {
        let runtime = Builder::new_current_thread().enable_all().build()?;
        let socket = runtime.block_on(UdpSocket::bind((Ipv4Addr::LOCALHOST, 0)))?;
        let state = Arc::new(Mutex::new(State { member: Some(member), queries: 0 }));
        let registry = Self { address: socket.local_addr()?, state };
        let mut server = Server::new(registry.clone());
        std::thread::spawn(move || {
            runtime.block_on(async {
                server.register_socket(socket);
                server.block_until_done().await
            })
        });
        Ok(registry)
    }

    /// Moves the service. With `None`, the registry answers nothing at all.
    pub fn set(&self, member: Option<Ipv4Addr>) {
        self.state.lock().member = member;
    }

    pub fn queries(&self) -> usize {
        self.state.lock().queries
    }

    fn record_for(&self, request: &Request) -> Option<Record> {
        let mut state = self.state.lock();
        state.queries += 1;
        let member = state.member?;
        let name = Name::from(request.request_info().ok()?.query.name());
        let service = Name::from_ascii(format!("{SERVICE}.")).ok()?;
        Some(match name == service {
            true => Record::from_rdata(name, TTL.as_secs() as u32, RData::A(member.into())),
            false => Record::from_rdata(name, ALIAS_TTL, RData::CNAME(CNAME(service))),
        })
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
        if let Some(record) = self.record_for(request) {
            tokio::time::sleep(LATENCY).await;
            let reply = MessageResponseBuilder::from_message_request(request);
            client.send_response(reply.build(metadata, [&record], [], [], [])).await.ok();
        }
        Header { metadata, counts: HeaderCounts::default() }.into()
    }
}
