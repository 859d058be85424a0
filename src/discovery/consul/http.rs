//! Reading a service from the agent's health endpoint, `/v1/health/service/NAME`.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};
use bytes::Bytes;
use futures_util::future::BoxFuture;
use http_body_util::{BodyExt, Empty, Limited};
use hyper::client::conn::http1;
use hyper::header::{HOST, HeaderMap};
use hyper::{Request, StatusCode};
use hyper_util::rt::TokioIo;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde::Deserialize;
use tokio_util::task::AbortOnDropHandle;

use super::api::{Client, Host, Member, Mode, ReadError, ReadResult, Reading, WAIT};
use crate::config;
use crate::discovery::watch::registry::Service;
use crate::upstream::Connector;

const MAX_BODY_LEN: usize = 8 << 20;
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_');

pub struct HttpClient {
    agent: Arc<Agent>,
    connection: Option<Connection>,
}

struct Agent {
    connector: Connector,
    host: String,
    token: Option<String>,
}

type Connection = (http1::SendRequest<Empty<Bytes>>, AbortOnDropHandle<hyper::Result<()>>);

impl Client for HttpClient {
    fn another(&self) -> Box<dyn Client> {
        Box::new(Self { agent: self.agent.clone(), connection: None })
    }

    fn read<'a>(&'a mut self, service: &'a Service, mode: Mode) -> BoxFuture<'a, ReadResult> {
        Box::pin(async move {
            let (status, headers, body) = self.get(&path(service, mode)).await?;
            match status {
                StatusCode::OK => Ok(reading(&headers, &body)?),
                StatusCode::FORBIDDEN => Err(ReadError::Forbidden),
                StatusCode::TOO_MANY_REQUESTS => Err(ReadError::Throttled(Duration::from_secs(
                    header(&headers, "Retry-After").unwrap_or(1),
                ))),
                other => Err(ReadError::Status(other)),
            }
        })
    }
}

impl HttpClient {
    pub fn new(watch: &config::Watch, tls: &config::ZoneTls) -> Result<Self, config::Error> {
        let server = watch.server()?;
        let connector =
            Connector::new(server.target.clone(), server.tls_name.as_deref(), b"http/1.1", tls)?;
        let agent = Arc::new(Agent { connector, host: server.authority(), token: watch.token()? });
        Ok(Self { agent, connection: None })
    }

    /// The connection is put back only after a whole exchange, so one that is given up is closed.
    async fn get(&mut self, path: &str) -> anyhow::Result<(StatusCode, HeaderMap, Bytes)> {
        let mut connection = self.connection.take();
        if let Some((sender, _)) = &mut connection
            && sender.ready().await.is_err()
        {
            connection = None;
        }
        let (mut sender, driver) = match connection {
            Some(connection) => connection,
            None => {
                let stream = self.agent.connector.connect().await?;
                let (sender, driver) = http1::handshake(TokioIo::new(stream)).await?;
                (sender, AbortOnDropHandle::new(tokio::spawn(driver)))
            }
        };
        let mut request = Request::get(path).header(HOST, &self.agent.host);
        if let Some(token) = &self.agent.token {
            request = request.header("X-Consul-Token", token);
        }
        let (head, body) = sender.send_request(request.body(Empty::new())?).await?.into_parts();
        let body =
            Limited::new(body, MAX_BODY_LEN).collect().await.map_err(anyhow::Error::from_boxed)?;
        self.connection = Some((sender, driver));
        Ok((head.status, head.headers, body.to_bytes()))
    }
}

fn path(service: &Service, mode: Mode) -> String {
    let escaped = |text| utf8_percent_encode(text, ESCAPED);
    let options = match mode {
        Mode::After(0) => "stale".to_owned(),
        // `near` keeps the query off the agent's streaming backend, which Consul 1.10 turns on.
        Mode::After(index) => format!("stale&index={index}&wait={}s&near=_agent", WAIT.as_secs()),
        Mode::Consistent => "consistent".to_owned(),
    };
    let datacenter = service.scope.as_deref().map(|name| format!("&dc={}", escaped(name)));
    let (name, datacenter) = (escaped(&service.name), datacenter.unwrap_or_default());
    format!("/v1/health/service/{name}?{options}{datacenter}")
}

fn reading(headers: &HeaderMap, body: &[u8]) -> anyhow::Result<Reading> {
    // The streaming backend answers from the agent's own copy, and claims a leader even when cut off.
    let backend = header::<String>(headers, "X-Consul-Query-Backend");
    ensure!(
        backend.as_deref() != Some("streaming"),
        "the agent answers from its own copy, which proves nothing"
    );
    let entries: Vec<HealthEntry> =
        serde_json::from_slice(body).context("the reply is not a health list")?;
    Ok(Reading {
        index: header(headers, "X-Consul-Index").context("the reply has no X-Consul-Index")?,
        known_leader: header(headers, "X-Consul-KnownLeader").unwrap_or(false),
        last_contact: header(headers, "X-Consul-LastContact")
            .map_or(Duration::MAX, Duration::from_millis),
        filtered: header(headers, "X-Consul-Results-Filtered-By-ACLs").unwrap_or(false),
        members: entries.into_iter().filter_map(HealthEntry::member).collect(),
    })
}

fn header<T: std::str::FromStr>(headers: &HeaderMap, name: &str) -> Option<T> {
    headers.get(name)?.to_str().ok()?.parse().ok()
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct HealthEntry {
    node: Node,
    service: Registration,
    checks: Option<Vec<Check>>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Node {
    address: String,
    tagged_addresses: Option<HashMap<String, String>>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Registration {
    address: Option<String>,
    tagged_addresses: Option<HashMap<String, TaggedAddress>>,
    port: Option<u32>,
    tags: Option<Vec<String>>,
    weights: Option<Weights>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct TaggedAddress {
    address: String,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Weights {
    passing: u32,
    warning: u32,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Check {
    status: String,
}

impl HealthEntry {
    /// `None` if a check is critical, since Consul's DNS then leaves the member out.
    fn member(self) -> Option<Member> {
        let any_check = |status| self.checks.iter().flatten().any(|check| check.status == status);
        if any_check("critical") {
            return None;
        }
        let (service, warning) = (&self.service, any_check("warning"));
        let weight = |weights: &Weights| if warning { weights.warning } else { weights.passing };
        Some(Member {
            host: self.host(&["lan_ipv6", "lan_ipv4"])?,
            ipv4: self
                .host(&["lan_ipv4"])
                .filter(|host| !matches!(host, Host::Address(IpAddr::V6(_)))),
            ipv6: self
                .host(&["lan_ipv6"])
                .filter(|host| !matches!(host, Host::Address(IpAddr::V4(_)))),
            warning,
            port: service.port.unwrap_or(0) as u16,
            weight: service.weights.as_ref().map_or(1, weight) as u16,
            tags: service.tags.iter().flatten().map(|tag| tag.to_lowercase()).collect(),
        })
    }

    /// Consul takes the first that is set, whatever its family: the service's addresses with these
    /// tags, its main address, and then the same of its node.
    fn host(&self, tags: &[&str]) -> Option<Host> {
        let (service, node) = (&self.service, &self.node);
        let of_service = tags
            .iter()
            .filter_map(|&tag| Some(&service.tagged_addresses.as_ref()?.get(tag)?.address));
        let of_node = tags.iter().filter_map(|&tag| node.tagged_addresses.as_ref()?.get(tag));
        let mut candidates =
            of_service.chain(&service.address).chain(of_node).chain([&node.address]);
        let text = candidates.find(|text| !text.is_empty())?;
        Some(match text.parse::<IpAddr>() {
            Ok(address) => Host::Address(address.to_canonical()),
            Err(_) => Host::Name(format!("{}.", text.trim_end_matches('.').to_ascii_lowercase())),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_from_a_query_cannot_change_the_request() {
        let service = Service { name: "a/b?c&d#%".into(), scope: Some("x&token=y".into()) };
        assert_eq!(
            path(&service, Mode::After(7)),
            "/v1/health/service/a%2Fb%3Fc%26d%23%25?stale&index=7&wait=5s&near=_agent&dc=x%26token%3Dy"
        );
    }

    #[test]
    fn a_reply_from_the_streaming_backend_is_no_reading() {
        let mut headers = HeaderMap::new();
        headers.insert("x-consul-index", 14.into());
        assert!(reading(&headers, b"[]").is_ok());
        headers.insert("x-consul-query-backend", "streaming".parse().unwrap());
        assert!(reading(&headers, b"[]").is_err());
    }

    #[test]
    fn a_services_own_address_hides_all_those_of_its_node() {
        let json = r#"{
            "Node": { "Address": "192.0.2.1", "TaggedAddresses": { "lan_ipv6": "2001:db8::1" } },
            "Service": { "Address": "192.0.2.2" }
        }"#;
        let member = serde_json::from_str::<HealthEntry>(json).unwrap().member().unwrap();
        let own = Host::Address([192, 0, 2, 2].into());
        assert_eq!((member.host, member.ipv4, member.ipv6), (own.clone(), Some(own), None));
    }

    #[test]
    fn a_recorded_reply_gives_its_members() {
        let mut headers = HeaderMap::new();
        headers.insert("x-consul-index", 14.into());
        let body = include_bytes!("../../../testdata/consul/health-service-web.json");
        let read = reading(&headers, body).unwrap();
        let members = read.members.iter().map(|each| (each.host.clone(), each.port, each.weight));
        let expected = (1..=5).map(|host| (Host::Address([192, 0, 2, host].into()), 8080, 1));
        assert_eq!(Vec::from_iter(members), Vec::from_iter(expected));
        assert!(!read.known_leader, "a missing header proves nothing");
    }
}
