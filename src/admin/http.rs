//! The HTTP server on `metrics-listen`, which has `/metrics`, `/healthz` and `/readyz`.

use std::sync::Arc;

use http_body_util::Full;
use hyper::body::{Bytes, Incoming};
use hyper::header::{CONNECTION, CONTENT_TYPE};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Request, Response, StatusCode};
use hyper_util::rt::TokioIo;
use tokio::net::TcpListener;

use super::context::{Admin, Phase};
use crate::base::accept::{self, Connections, Slot};

pub const MAX_CONNECTIONS: usize = 32;
const MAX_REQUEST_LEN: usize = 8192;

pub async fn serve(listener: TcpListener, admin: Arc<Admin>, connections: Arc<Connections>) {
    while let Ok((stream, addr)) = connections.accept(|| listener.accept()).await {
        if let Some(slot) = connections.admit(addr.ip()) {
            accept::prepare(&stream);
            let admin = admin.clone();
            tokio::spawn(async move {
                let service = service_fn(|request| respond(&admin, &slot, request));
                let http = http1::Builder::new()
                    .max_buf_size(MAX_REQUEST_LEN)
                    .serve_connection(TokioIo::new(stream), service);
                slot.run(http).await;
            });
        }
        tokio::task::yield_now().await;
    }
}

/// An upstream's outage does not fail the health checks: that is when the cache is needed most,
/// and a restart could only harm it.
async fn respond(
    admin: &Admin,
    slot: &Slot,
    request: Request<Incoming>,
) -> hyper::http::Result<Response<Full<Bytes>>> {
    let _busy = slot.busy();
    let unavailable = |why: &str| (StatusCode::SERVICE_UNAVAILABLE, format!("{why}\n"));
    let (status, body) = match request.uri().path() {
        _ if !matches!(*request.method(), Method::GET | Method::HEAD) => {
            (StatusCode::METHOD_NOT_ALLOWED, String::new())
        }
        "/metrics" => match admin.metrics() {
            Ok(text) => (StatusCode::OK, text),
            Err(error) => unavailable(&error.to_string()),
        },
        "/readyz" if admin.process.phase() == Phase::Stopping => unavailable("stopping"),
        "/healthz" | "/readyz" => match admin.process.check_health().await {
            Ok(()) => (StatusCode::OK, "ok\n".into()),
            Err(error) => unavailable(&error.to_string()),
        },
        _ => (StatusCode::NOT_FOUND, "try /metrics, /healthz or /readyz\n".into()),
    };
    let mut response = Response::builder();
    if admin.process.phase() != Phase::Serving {
        // A scraper that kept its connection would never reach the daemon that comes next.
        response = response.header(CONNECTION, "close");
    }
    response.status(status).header(CONTENT_TYPE, prometheus::TEXT_FORMAT).body(body.into())
}
