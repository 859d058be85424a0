//! Sends over one HTTP/2 connection (RFC 8484).

use bytes::Bytes;
use http_body_util::{BodyExt, Full, LengthLimitError, Limited};
use hyper::Uri;
use hyper::client::conn::http2;
use hyper::header::{ACCEPT, CONTENT_TYPE};
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_util::task::AbortOnDropHandle;

use super::failure::{ConnectionLost, Failure, SendResult};
use crate::wire::{DNS_MESSAGE, Request};

/// Always zero, which lets HTTP caches work (RFC 8484 4.1).
const ID: u16 = 0;

pub struct Https {
    sender: http2::SendRequest<Full<Bytes>>,
    uri: Uri,
    _driver: AbortOnDropHandle<hyper::Result<()>>,
}

impl Https {
    pub async fn start(
        stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
        name: &str,
        port: u16,
        path: &str,
    ) -> Result<Self, Failure> {
        let host = if name.contains(':') { format!("[{name}]") } else { name.to_owned() };
        let port = if port == 443 { String::new() } else { format!(":{port}") };
        let uri = Uri::try_from(format!("https://{host}{port}{path}"));
        let handshake = http2::handshake(TokioExecutor::new(), TokioIo::new(stream)).await;
        let (sender, driver) = handshake.map_err(|error| Failure::unreachable(&error))?;
        Ok(Self {
            sender,
            uri: uri.map_err(|error| Failure::unreachable(&error))?,
            _driver: AbortOnDropHandle::new(tokio::spawn(driver)),
        })
    }

    pub async fn exchange(&self, request: &Request) -> SendResult {
        let broken = |error: &dyn std::error::Error| ConnectionLost(Failure::unreachable(error));
        let mut message = Vec::with_capacity(128);
        request.write(ID, &mut message);
        let post = hyper::Request::post(self.uri.clone())
            .header(CONTENT_TYPE, DNS_MESSAGE)
            .header(ACCEPT, DNS_MESSAGE)
            .body(Full::from(message))
            .map_err(|error| broken(&error))?;
        let reply = self.sender.clone().send_request(post).await;
        let (head, body) = reply.map_err(|error| broken(&error))?.into_parts();
        if !head.status.is_success() {
            return Ok(Err(Failure::Unreachable(format!("HTTP {}", head.status).into())));
        }
        // Time spent in an HTTP cache counts against the TTLs (RFC 8484 5.1).
        let age = head.headers.get(hyper::header::AGE).and_then(|age| age.to_str().ok());
        let age = age.and_then(|age| age.parse().ok()).unwrap_or(0);
        let message = match Limited::new(body, u16::MAX.into()).collect().await {
            Ok(message) => message.to_bytes(),
            Err(error) if error.is::<LengthLimitError>() => return Ok(Err(Failure::Garbage)),
            Err(error) => return Err(broken(&*error)),
        };
        let Ok(mut response) = request.read_response(ID, &message) else {
            return Ok(Err(Failure::Garbage));
        };
        for section in [&mut response.answer, &mut response.authority, &mut response.additional] {
            section.iter_mut().for_each(|record| record.ttl = record.ttl.saturating_sub(age));
        }
        Ok(Ok(response))
    }
}
