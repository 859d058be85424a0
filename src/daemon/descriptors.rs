//! Divides the limit on open files between clients and upstreams, so that neither can take all.

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use tracing::warn;

const MAX_CONNECTIONS: u64 = 1024;
const MAX_UPSTREAM_SOCKETS: u64 = 16_384;
/// With fewer open files than this, bursts that are well within the other limits are shed.
const RECOMMENDED_LIMIT: u64 = 4096;

pub struct Descriptors {
    /// From clients, over TCP, TLS and HTTPS.
    pub connections: usize,
    pub upstream_sockets: usize,
}

impl Descriptors {
    /// Raises the process's limit as far as it may. A quarter is left for everything else.
    pub fn claim() -> Self {
        let (soft, hard) = getrlimit(Resource::RLIMIT_NOFILE).unwrap_or((1024, 1024));
        let limit = setrlimit(Resource::RLIMIT_NOFILE, hard, hard).map_or(soft, |()| hard);
        if limit < RECOMMENDED_LIMIT {
            warn!(
                limit,
                "few files may be open, so fewer connections and refreshes are allowed; raise `ulimit -n`"
            );
        }
        Self {
            connections: (limit / 4).min(MAX_CONNECTIONS) as usize,
            upstream_sockets: (limit / 2).min(MAX_UPSTREAM_SOCKETS) as usize,
        }
    }
}
