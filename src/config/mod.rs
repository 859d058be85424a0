//! The configuration: what the keys mean, and how files become settings.
//!
//! A file is parsed as TOML (`document`) and split into tables of known keys (`table`). The key
//! tables (`keys`) read each `value` into the `settings`, which `assemble` completes with defaults
//! and implied zones. To add a key, give it a field in `settings` and a row in `keys`.

pub mod address;
pub mod assemble;
pub mod document;
pub mod error;
mod host;
pub mod keys;
mod lines;
mod listen;
mod local;
pub mod nameservers;
mod pem_files;
pub mod print;
mod roots;
mod settings;
pub mod shared_cache;
mod table;
mod target;
#[cfg(test)]
pub mod tests;
pub mod text;
pub mod tls;
pub mod units;
pub mod upstream;
mod url;
pub mod value;
mod warnings;
mod watch;
pub mod zone_name;
mod zones;

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

pub use document::DEFAULT_FILE;
use document::Source;
pub use error::Error;
pub use host::Host;
pub use local::{Line, LocalZone};
pub use settings::*;
pub use target::{Found, HostName, Target, is_one_server};
pub use units::parse_duration;
pub use upstream::{MAX_UPSTREAMS, Protocol, Upstream};
pub use watch::{ApiServer, Registry, Watch};

/// Reads `path`, or else [`DEFAULT_FILE`] if it exists.
///
/// `listen`, unless empty, replaces the file's `listen`. Certificates and tokens are not opened.
pub fn load(path: Option<&Path>, listen: &[SocketAddr]) -> Result<Config, Error> {
    assemble::config(&Source::open(path, &Host::detect())?, listen)
}

/// Like [`load`], for the daemon, which adds the implied zone `.` itself as resolv.conf changes.
pub fn load_without_nameservers(
    path: Option<&Path>,
    listen: &[SocketAddr],
) -> Result<Config, Error> {
    assemble::without_nameservers(&Source::open(path, &Host::detect())?, listen)
}

/// Reads `text` as on a host with one core and no nameservers. Touches no file.
#[cfg(any(test, fuzzing))]
pub fn parse(text: &str) -> Result<Config, Error> {
    assemble::config(&Source::new(text, &Host::default()), &[])
}

/// Where a client should look for the daemon's control socket, in order.
///
/// The rest of the file may be broken: `holdfast reload` must reach the daemon to hear about it.
pub fn control_socket(path: Option<&Path>) -> Result<Vec<PathBuf>, Error> {
    let host = Host::detect();
    let configured = match Source::open(path, &host) {
        Ok(source) => table::path_in_broken_file(&source, keys::CONTROL_SOCKET),
        Err(error) if path.is_some() => return Err(error),
        // A user may have access to the socket and none to the daemon's file.
        Err(_) => None,
    };
    Ok(configured.map_or_else(|| host.control_sockets(), |socket| vec![socket]))
}

/// Reads a `--listen` address, in any spelling that the `listen` key takes.
pub fn parse_listen(text: &str) -> Result<SocketAddr, String> {
    address::socket(text, Some(address::DNS_PORT), &Host::detect())
}
