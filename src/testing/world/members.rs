//! The members of services, as a probe finds them.

use std::collections::BTreeMap;
use std::future::pending;
use std::io;
use std::net::SocketAddr;

use futures_util::future::BoxFuture;
use parking_lot::Mutex;

use super::trace::{Event, Trace};
use crate::discovery::Connect;

pub struct Members {
    vitality: Mutex<BTreeMap<SocketAddr, Vitality>>,
    trace: Trace,
}

#[derive(Debug, Clone, Copy, strum::EnumString)]
#[strum(serialize_all = "kebab-case")]
pub enum Vitality {
    Alive,
    /// It refuses connections.
    Dead,
    Silent,
}

impl Members {
    /// All are alive at first.
    pub(super) fn new(trace: &Trace) -> Self {
        Self { vitality: Mutex::default(), trace: trace.clone() }
    }

    pub fn set(&self, member: SocketAddr, vitality: Vitality) {
        self.vitality.lock().insert(member, vitality);
    }
}

impl Connect for Members {
    fn connect(&self, member: SocketAddr) -> BoxFuture<'static, io::Result<()>> {
        self.trace.note(Event::Probed(member));
        match self.vitality.lock().get(&member) {
            None | Some(Vitality::Alive) => Box::pin(async { Ok(()) }),
            Some(Vitality::Dead) => {
                Box::pin(async { Err(io::ErrorKind::ConnectionRefused.into()) })
            }
            Some(Vitality::Silent) => Box::pin(pending()),
        }
    }
}
