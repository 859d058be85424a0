//! Why a watch of the API server broke.

use std::io;
use std::time::Duration;

use hyper::StatusCode;

#[derive(Debug, Clone, PartialEq, thiserror::Error)]
pub enum Failure {
    #[error("the API server refused the token (HTTP 401)")]
    Unauthorized,
    #[error("the token may not list and watch services and endpointslices (HTTP 403)")]
    Forbidden,
    /// The server no longer has the changes since our version, so only a new list will do.
    #[error("the API server has dropped the watch's version (HTTP 410)")]
    Expired,
    /// With the wait that the server asked for.
    #[error("the API server is limiting requests (HTTP 429)")]
    Throttled(Duration),
    #[error("the API server answered HTTP {0}")]
    Status(u16),
    #[error("no reply from the API server")]
    Timeout,
    #[error("the API server sent {0}")]
    TooLarge(&'static str),
    #[error("cannot read what the API server sent: {0}")]
    Malformed(String),
    #[error("the API server closed the connection")]
    Closed,
    #[error("cannot reach the API server: {0}")]
    Unreachable(String),
    #[error("{0}")]
    Other(String),
}

impl Failure {
    /// `retry_after` is in seconds.
    pub fn of_status(code: u16, retry_after: Option<u64>) -> Self {
        match StatusCode::from_u16(code) {
            Ok(StatusCode::UNAUTHORIZED) => Self::Unauthorized,
            Ok(StatusCode::FORBIDDEN) => Self::Forbidden,
            Ok(StatusCode::GONE) => Self::Expired,
            Ok(StatusCode::TOO_MANY_REQUESTS) => {
                Self::Throttled(Duration::from_secs(retry_after.unwrap_or(1)))
            }
            _ => Self::Status(code),
        }
    }

    pub fn other(error: impl ToString) -> Self {
        Self::Other(error.to_string())
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::UnexpectedEof
            | io::ErrorKind::BrokenPipe
            | io::ErrorKind::ConnectionReset => Self::Closed,
            _ => Self::Unreachable(error.to_string()),
        }
    }
}

impl From<h2::Error> for Failure {
    fn from(error: h2::Error) -> Self {
        let text = format!("HTTP/2 with the API server failed: {error}");
        error.into_io().map_or(Self::Other(text), Self::from)
    }
}

impl From<serde_json::Error> for Failure {
    /// The parser's message can quote a whole string of the input, so it is cut short.
    fn from(error: serde_json::Error) -> Self {
        Self::Malformed(crate::config::error::excerpt(&error.to_string()))
    }
}
