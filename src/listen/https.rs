//! Queries over HTTPS (RFC 8484).

use std::convert::Infallible;
use std::pin::pin;
use std::sync::Arc;

use bytes::Bytes;
use http_body_util::{BodyExt, Full, Limited};
use hyper::body::Incoming;
use hyper::header::{ALLOW, CACHE_CONTROL, CONTENT_TYPE, HeaderValue};
use hyper::service::service_fn;
use hyper::{Method, Request, Response, StatusCode};
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::conn::auto;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::time::timeout;

use super::backlog::Backlog;
use super::connection::Connection;
use crate::base::accept::IDLE_TIMEOUT;
use crate::wire::DNS_MESSAGE;

const PATH: &str = "/dns-query";
const MAX_QUERY_LEN: usize = 4096;
const MAX_HEADERS_LEN: u32 = 8192;
/// How many queries one connection may have open at once. The client queues any more.
const MAX_STREAMS: u32 = 128;

pub async fn serve(
    connection: &Arc<Connection>,
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
) -> Option<()> {
    let backlog = Arc::<Backlog>::default();
    let service = service_fn(|request| respond(connection.clone(), backlog.clone(), request));
    let mut builder = auto::Builder::new(TokioExecutor::new());
    builder.http1().max_buf_size(MAX_HEADERS_LEN as usize);
    builder.http2().max_concurrent_streams(MAX_STREAMS).max_header_list_size(MAX_HEADERS_LEN);
    let mut http = pin!(builder.serve_connection(TokioIo::new(stream), service));
    tokio::select! {
        ended = &mut http => return ended.ok(),
        () = connection.closing() => http.as_mut().graceful_shutdown(),
    }
    http.await.ok()
}

async fn respond(
    connection: Arc<Connection>,
    backlog: Arc<Backlog>,
    request: Request<Incoming>,
) -> Result<Response<Full<Bytes>>, Infallible> {
    let mut response = Response::default();
    let mut set =
        |name, value| response.headers_mut().insert(name, HeaderValue::from_static(value));
    match resolve(&connection, &backlog, request).await {
        Ok(reply) => {
            set(CONTENT_TYPE, DNS_MESSAGE);
            // A copy in an HTTP cache would not rotate, and could outlive a flush.
            set(CACHE_CONTROL, "max-age=0");
            *response.body_mut() = reply.into();
        }
        Err(status) => {
            set(ALLOW, "GET, POST");
            *response.status_mut() = status;
        }
    }
    Ok(response)
}

async fn resolve(
    connection: &Connection,
    backlog: &Arc<Backlog>,
    request: Request<Incoming>,
) -> Result<Bytes, StatusCode> {
    let query = timeout(IDLE_TIMEOUT, read_query(request)).await;
    let query = query.map_err(|_| StatusCode::REQUEST_TIMEOUT)??;
    match timeout(IDLE_TIMEOUT, backlog.admit(answer(connection, &query))).await {
        Ok(reply) if reply.is_empty() => Err(StatusCode::BAD_REQUEST),
        Ok(reply) => Ok(reply),
        Err(_) => Err(StatusCode::SERVICE_UNAVAILABLE),
    }
}

async fn answer(connection: &Connection, query: &[u8]) -> Vec<u8> {
    let _busy = connection.slot.busy();
    let (resolver, mut reply) = (&connection.shared.resolver, Vec::new());
    match resolver.serve(query, connection.client(), resolver.clock.now(), &mut reply) {
        Some(waiter) => waiter.reply().await,
        None => reply,
    }
}

async fn read_query(request: Request<Incoming>) -> Result<Bytes, StatusCode> {
    let is_dns =
        |value: &HeaderValue| value.as_bytes().eq_ignore_ascii_case(DNS_MESSAGE.as_bytes());
    match *request.method() {
        _ if request.uri().path() != PATH => Err(StatusCode::NOT_FOUND),
        Method::GET => {
            let mut parameters = request.uri().query().unwrap_or_default().split('&');
            let text = parameters.find_map(|parameter| parameter.strip_prefix("dns="));
            let query =
                text.and_then(|text| data_encoding::BASE64URL_NOPAD.decode(text.as_bytes()).ok());
            match query {
                Some(query) if query.len() > MAX_QUERY_LEN => Err(StatusCode::URI_TOO_LONG),
                query => query.map(Bytes::from).ok_or(StatusCode::BAD_REQUEST),
            }
        }
        Method::POST if request.headers().get(CONTENT_TYPE).is_some_and(is_dns) => {
            let body = Limited::new(request.into_body(), MAX_QUERY_LEN).collect().await;
            Ok(body.map_err(|_| StatusCode::PAYLOAD_TOO_LARGE)?.to_bytes())
        }
        Method::POST => Err(StatusCode::UNSUPPORTED_MEDIA_TYPE),
        _ => Err(StatusCode::METHOD_NOT_ALLOWED),
    }
}
