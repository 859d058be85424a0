//! The double's lists and watches. It refuses a request that is not narrowed to one service.

use std::collections::HashMap;
use std::convert::Infallible;
use std::future::ready;
use std::io;
use std::time::Instant;

use bytes::Bytes;
use futures_util::stream::{self, Stream};
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, Full, StreamBody};
use hyper::body::{Frame, Incoming};
use hyper::server::conn::http2;
use hyper::service::service_fn;
use hyper::{Request, Response};
use hyper_util::rt::{TokioExecutor, TokioIo};
use percent_encoding::percent_decode_str;
use serde_json::{Value, json};
use tokio::net::TcpListener;
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio_rustls::TlsAcceptor;

use super::log::{Change, Log, service_of};
use crate::kubernetes::objects::{SERVICE_NAME_LABEL, collection};

/// kube-apiserver's default.
const MAX_STREAMS: u32 = 100;

pub fn token(account: &str) -> String {
    format!("token-of-{account}")
}

pub async fn serve(on: TcpListener, tls: TlsAcceptor, log: watch::Sender<Log>) -> io::Result<()> {
    let mut connections = JoinSet::new();
    loop {
        let (handshake, log) = (tls.accept(on.accept().await?.0), log.clone());
        connections.spawn(async move {
            let service = service_fn(|request| ready(respond(&log, &request)));
            let mut http = http2::Builder::new(TokioExecutor::new());
            http.max_concurrent_streams(MAX_STREAMS);
            let served = http.serve_connection(TokioIo::new(handshake.await?), service);
            served.await.map_err(io::Error::other)
        });
    }
}

type Body = UnsyncBoxBody<Bytes, Infallible>;

fn respond(
    log: &watch::Sender<Log>,
    request: &Request<Incoming>,
) -> hyper::http::Result<Response<Body>> {
    let path = request.uri().path().to_owned();
    let query = percent_decode_str(request.uri().query().unwrap_or("")).decode_utf8_lossy();
    log.send_modify(|log| log.requests.push((Instant::now(), format!("{path}?{query}"))));
    let params: HashMap<_, _> = query.split('&').filter_map(|pair| pair.split_once('=')).collect();
    let service = match path.ends_with("/services") {
        true => params.get("fieldSelector").and_then(|by| by.strip_prefix("metadata.name=")),
        false => params
            .get("labelSelector")
            .and_then(|by| by.strip_prefix(SERVICE_NAME_LABEL)?.strip_prefix('=')),
    };
    let bearer = request.headers().get("authorization").and_then(|value| value.to_str().ok());
    let account = bearer.and_then(|value| value.strip_prefix("Bearer token-of-"));
    let status = |code: u16| Response::builder().status(code);
    let selector = match (account, log.borrow().retry_after, service) {
        (None, ..) => return status(401).body(Body::default()),
        (_, Some(seconds), _) => {
            return status(429).header("retry-after", seconds).body(Body::default());
        }
        (Some("holdfast"), _, Some(service)) => Selector { path, service: service.to_owned() },
        (Some("holdfast"), _, None) => return status(400).body(Body::default()),
        _ => return status(403).body(Body::default()),
    };
    if params.contains_key("watch") {
        let from = params["resourceVersion"].parse().unwrap();
        return status(200)
            .body(StreamBody::new(events(log.subscribe(), selector, from)).boxed_unsync());
    }
    let log = log.borrow();
    let items =
        Vec::from_iter(log.objects(None).into_iter().filter(|object| selector.picks(object)));
    let list =
        json!({ "metadata": { "resourceVersion": log.version().to_string() }, "items": items });
    status(200).body(Full::from(list.to_string()).boxed_unsync())
}

struct Selector {
    path: String,
    service: String,
}

impl Selector {
    fn picks(&self, object: &Value) -> bool {
        collection(object) == self.path && service_of(object) == self.service
    }
}

/// A watch from a version that has not been reached waits for it, and says nothing meanwhile.
fn events(
    log: watch::Receiver<Log>,
    selector: Selector,
    from: usize,
) -> impl Stream<Item = Result<Frame<Bytes>, Infallible>> {
    stream::unfold((log, selector, Some(from)), async |(mut log, selector, version)| {
        let mut version = version?;
        let (line, is_last) = loop {
            let log = log.wait_for(|log| log.version() > version).await.ok()?;
            version += 1;
            match &log.changes[version - 1].1 {
                Change::Object(kind, object) if selector.picks(object) => {
                    break (json!({ "type": kind, "object": object }).to_string(), false);
                }
                Change::Line(service, line) if *service == selector.service => {
                    break (line.clone(), false);
                }
                Change::End => {
                    let object = json!({ "metadata": { "resourceVersion": version.to_string() } });
                    break (json!({ "type": "BOOKMARK", "object": object }).to_string(), true);
                }
                _ => {}
            }
        };
        Some((
            Ok(Frame::data((line + "\n").into())),
            (log, selector, (!is_last).then_some(version)),
        ))
    })
}
