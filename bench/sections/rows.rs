//! The rows of the throughput tables.

use super::rig::NAMES;
use super::work::{Path, Work};
use crate::load::Transport;
use crate::names::Kind;
use crate::resolver::{Program, Setup, Stale};

pub const PLAIN: Work = Work {
    label: "Three A records",
    programs: Program::ALL,
    setup: Setup::PLAIN,
    kind: Kind::Plain,
    names: NAMES,
    path: Path::Hit,
    transport: Transport::Udp,
    by_dnsperf: false,
    shared: false,
};

/// Without the bare responder.
pub const CACHED: Work = Work { programs: Program::CACHES, ..PLAIN };

pub const ONE_THREAD: Work = Work { label: "One thread", programs: &[Program::Holdfast], ..PLAIN };

pub const TWO_THREADS: Work =
    Work { label: "Two threads", setup: Setup { threads: 2, ..Setup::PLAIN }, ..ONE_THREAD };

pub const NO_METRICS: Work = Work {
    label: "The same, metrics off",
    setup: Setup { metrics: false, ..Setup::PLAIN },
    ..ONE_THREAD
};

pub const DISCOVERY: Work =
    Work { label: "The same, discovery zone", setup: Setup::DISCOVERY, ..ONE_THREAD };

pub const DNSPERF: Work = Work { label: "The same, by dnsperf", by_dnsperf: true, ..PLAIN };

pub const CNAME: Work = Work { label: "CNAME + A", kind: Kind::Alias, ..CACHED };

pub const NXDOMAIN: Work = Work { label: "NXDOMAIN", kind: Kind::Missing, ..CACHED };

pub const STALE: Work = Work {
    label: "Stale in a known outage",
    kind: Kind::Brief,
    path: Path::Stale,
    setup: Setup { stale: Stale::AtOnce, ..Setup::PLAIN },
    ..CACHED
};

pub const LARGE: Work = Work { label: "240 A records", kind: Kind::Large, names: 100, ..CACHED };

pub const TCP: Work = Work { label: "Pipelined TCP hits", transport: Transport::Tcp, ..CACHED };

pub const TTL_ZERO: Work = Work {
    label: "Misses on TTL 0",
    kind: Kind::Uncached,
    path: Path::Refetch,
    setup: Setup::DISCOVERY,
    ..CACHED
};

pub const NEW_NAMES: Work = Work { label: "Misses on new names", path: Path::New, ..CACHED };

/// Only a discovery zone uses the shared cache. Each row without it is followed by the same with it.
pub const SHARED_CACHE: [Work; 6] = {
    const fn shared(work: Work) -> Work {
        Work { label: "… with shared-cache", shared: true, ..work }
    }
    let hits = Work { label: "Hits", ..DISCOVERY };
    let ttl_zero = Work { programs: hits.programs, ..TTL_ZERO };
    let new_names = Work { programs: hits.programs, setup: Setup::DISCOVERY, ..NEW_NAMES };
    [hits, shared(hits), ttl_zero, shared(ttl_zero), new_names, shared(new_names)]
};

/// [`PLAIN`] with another number of names.
pub fn plain(names: u32) -> Work {
    let setup = Setup { names, ..Setup::PLAIN };
    Work { names, setup, ..PLAIN }
}
