//! Looks up host names with hickory-resolver, whose one nameserver is this process.
//!
//! Its queries use no socket: they are handed to [`Resolver::serve`] like any client's. So a name
//! is answered by local data or by the zone that it is routed to, from the cache and stale if need
//! be, and never by the system's resolver, which may well be holdfast.

use std::future::{Ready, ready};
use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;
use std::time::Duration;

use futures_util::stream::{self, BoxStream, StreamExt};
use hickory_proto::op::{DnsRequest, DnsResponse, ResponseCode};
use hickory_proto::rr::{Name, RecordType};
use hickory_resolver::config::{ConnectionConfig, NameServerConfig, ResolveHosts, ResolverConfig};
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use hickory_resolver::net::{DnsError, DnsHandle, NetError};
use hickory_resolver::{ConnectionProvider, PoolContext};

use super::lookups::Outcome;
use crate::answer::{Client, Resolver};

pub struct Stub(hickory_resolver::Resolver<InProcess>);

impl Stub {
    pub fn new(resolver: Arc<Resolver>) -> anyhow::Result<Self> {
        // hickory wants an address for its nameserver, but `InProcess` does not use it.
        let server = NameServerConfig::tcp(Ipv4Addr::LOCALHOST.into());
        let mut builder = hickory_resolver::Resolver::builder_with_config(
            ResolverConfig::from_name_servers(vec![server]),
            InProcess { resolver, runtime: TokioRuntimeProvider::default() },
        );
        let options = builder.options_mut();
        // The resolver has the cache, the retries, and the hosts files that are configured.
        (options.cache_size, options.attempts) = (0, 0);
        options.use_hosts_file = ResolveHosts::Never;
        Ok(Self(builder.build()?))
    }

    /// Asks for the A or AAAA records of `name`.
    pub async fn lookup(&self, name: &Name, family: RecordType) -> Outcome {
        // A cache of size 0 drops an entry only some time after it is stored.
        self.0.clear_lookup_cache(name.clone(), family);
        match self.0.lookup(name.clone(), family).await {
            Ok(lookup) => {
                let records = lookup.answers().iter();
                let ttl = records.clone().map(|record| record.ttl).min().unwrap_or(0);
                let addresses = records.filter_map(|record| record.data.ip_addr()).collect();
                Outcome::Addresses(addresses, Duration::from_secs(ttl.into()))
            }
            Err(error) if error.is_no_records_found() => Outcome::Negative,
            Err(NetError::Dns(DnsError::ResponseCode(ResponseCode::Refused))) => {
                Outcome::Failed("no zone serves the name".to_owned())
            }
            Err(NetError::Dns(DnsError::ResponseCode(ResponseCode::ServFail))) => {
                Outcome::Failed("the upstreams of its zone gave no answer".to_owned())
            }
            Err(error) => Outcome::Failed(error.to_string()),
        }
    }
}

#[derive(Clone)]
struct InProcess {
    resolver: Arc<Resolver>,
    runtime: TokioRuntimeProvider,
}

impl ConnectionProvider for InProcess {
    type Conn = Self;
    type FutureConn = Ready<Result<Self, NetError>>;
    type RuntimeProvider = TokioRuntimeProvider;

    fn new_connection(
        &self,
        _: IpAddr,
        _: &ConnectionConfig,
        _: &PoolContext,
    ) -> Result<Self::FutureConn, NetError> {
        Ok(ready(Ok(self.clone())))
    }

    fn runtime_provider(&self) -> &TokioRuntimeProvider {
        &self.runtime
    }
}

impl DnsHandle for InProcess {
    type Response = BoxStream<'static, Result<DnsResponse, NetError>>;
    type Runtime = TokioRuntimeProvider;

    fn send(&self, request: DnsRequest) -> Self::Response {
        let resolver = self.resolver.clone();
        let addr = (Ipv4Addr::LOCALHOST, 0).into();
        let client = Client { addr, allowed: true, max_datagram: None, may_wait: true };
        let exchange = async move {
            let (query, mut reply) = (request.to_vec()?, Vec::new());
            if let Some(waiter) = resolver.serve(&query, client, resolver.clock.now(), &mut reply) {
                reply = waiter.reply().await;
            }
            Ok(DnsResponse::from_buffer(reply)?)
        };
        stream::once(exchange).boxed()
    }
}
