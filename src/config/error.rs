//! What can be wrong with a configuration, and where.

use std::path::{Path, PathBuf};
use std::{fmt, io};

/// An error in the configuration or in a file that it names. The message includes the cause.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot read {}: {cause}", path.display())]
    Read { path: PathBuf, cause: io::Error },
    #[error("{location}: {reason}")]
    Syntax { location: Location, reason: String },
    #[error("{location}: {key}: {reason}")]
    Setting { location: Location, key: String, reason: String },
    /// A certificate, key or token file that cannot be read or has the wrong contents.
    #[error("{key}: {}: {reason}", path.display())]
    Credential { key: &'static str, path: PathBuf, reason: String },
    #[error(
        "found no system root certificates: install ca-certificates, or set tls-ca in the zone"
    )]
    NoSystemRoots,
    #[error(
        "watch = \"kubernetes\" works only in a pod, where KUBERNETES_SERVICE_HOST is an address; \
         elsewhere, write kubernetes://ADDR[:PORT]"
    )]
    NotInPod,
    #[error("cannot set up TLS: {0}")]
    Tls(rustls::Error),
}

impl Error {
    pub(super) fn credential(key: &'static str, path: &Path, reason: impl ToString) -> Self {
        Self::Credential { key, path: path.to_owned(), reason: reason.to_string() }
    }
}

/// A line of a file, as far as either is known.
#[derive(Debug, Clone, PartialEq)]
pub struct Location {
    pub file: Option<PathBuf>,
    pub line: Option<usize>,
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (&self.file, self.line) {
            (Some(file), Some(line)) => write!(f, "{}:{line}", file.display()),
            (Some(file), None) => write!(f, "{}", file.display()),
            (None, Some(line)) => write!(f, "line {line}"),
            (None, None) => f.write_str("the defaults"),
        }
    }
}

/// The reason given for a value of the wrong form.
pub fn expected(what: &str, found: &str) -> String {
    format!("expected {what}, found {:?}", excerpt(found))
}

/// As much of `text` as belongs in a message, without control characters.
pub fn excerpt(text: &str) -> String {
    const LONGEST: usize = 100;
    let shown = match text.char_indices().nth(LONGEST) {
        Some((end, _)) => format!("{}...", &text[..end]),
        None => text.to_owned(),
    };
    shown.replace(char::is_control, "\u{fffd}")
}
