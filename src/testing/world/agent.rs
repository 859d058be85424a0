//! The client of a simulated registry, which blocks as Consul's queries do.

use std::future::pending;
use std::net::IpAddr;

use futures_util::future::BoxFuture;
use tokio::sync::watch;
use tokio::time::{Instant, timeout_at};

use super::registry::Condition;
use super::trace::{Event, Trace};
use super::upstream::Upstream;
use crate::discovery::consul::api::{Client, Host, Mode, ReadError, ReadResult, Reading, WAIT};
use crate::discovery::watch::registry::Service;

#[derive(Clone)]
pub struct Agent {
    pub upstream: watch::Sender<Upstream>,
    pub trace: Trace,
}

impl Client for Agent {
    fn another(&self) -> Box<dyn Client> {
        Box::new(self.clone())
    }

    fn read<'a>(&'a mut self, service: &'a Service, mode: Mode) -> BoxFuture<'a, ReadResult> {
        Box::pin(async move {
            self.trace.note(Event::Read(service.name.clone(), mode));
            let result = self.block(&service.name, mode).await;
            if mode != Mode::Consistent {
                let proven = result.as_ref().ok().and_then(proven_addresses);
                self.trace.note(Event::Reported(service.name.clone(), proven));
            }
            result
        })
    }
}

impl Agent {
    /// Returns when the index or the condition changes, or the wait is over.
    async fn block(&self, service: &str, mode: Mode) -> ReadResult {
        let (mut changes, heartbeat) = (self.upstream.subscribe(), Instant::now() + WAIT);
        let standing = |Upstream { catalog, .. }: &Upstream| (catalog.condition, catalog.rewinds);
        let at_first = standing(&changes.borrow());
        loop {
            let condition = changes.borrow().catalog.condition;
            if condition == Condition::Silent {
                return pending().await;
            }
            let mut result = Err(ReadError::Timeout);
            self.upstream.send_if_modified(|Upstream { catalog, records, .. }| {
                result = catalog.read(records, service, mode);
                false
            });
            let index = result.as_ref().map_or(0, |reading| reading.index);
            let waits = matches!(mode, Mode::After(asked) if (1..=asked).contains(&index));
            let blocks = waits && standing(&changes.borrow()) == at_first;
            if !blocks || timeout_at(heartbeat, changes.changed()).await.is_err() {
                return result;
            }
        }
    }
}

fn proven_addresses(reading: &Reading) -> Option<Vec<IpAddr>> {
    let addresses = reading.members.iter().filter_map(|member| match member.host {
        Host::Address(address) => Some(address),
        Host::Name(_) => None,
    });
    let sound = reading.known_leader && reading.last_contact.is_zero() && !reading.filtered;
    sound.then(|| addresses.collect())
}
