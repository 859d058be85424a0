//! Reuses the channels of upstreams that stay, so that one zone's change closes no connection.

use std::cell::RefCell;
use std::sync::Arc;

use foldhash::HashMap;
use hickory_proto::rr::Name;

use crate::config;
use crate::upstream::{Channel, Dial};

/// Each zone's upstreams, with their channels.
pub type Channels = HashMap<Name, Vec<(config::Upstream, Arc<dyn Channel>)>>;

/// Takes channels from `old` if it has them, and from `network` otherwise.
pub struct Reusing<'a> {
    pub network: &'a dyn Dial,
    pub old: &'a Channels,
    /// All that have been given out.
    pub new: RefCell<Channels>,
}

impl Dial for Reusing<'_> {
    fn channels(&self, zone: &config::Zone) -> Result<Vec<Arc<dyn Channel>>, config::Error> {
        let mut known = self.old.get(&zone.name).cloned().unwrap_or_default();
        let mut upstreams = zone.upstreams.clone();
        upstreams.retain(|upstream| !known.iter().any(|(old, _)| old == upstream));
        let added = config::Zone { upstreams, ..zone.clone() };
        known.extend(added.upstreams.iter().cloned().zip(self.network.channels(&added)?));

        let position = |upstream: &_| zone.upstreams.iter().position(|each| each == upstream);
        known.retain(|(upstream, _)| position(upstream).is_some());
        known.sort_by_key(|(upstream, _)| position(upstream));
        let channels = known.iter().map(|(_, channel)| channel.clone()).collect();
        self.new.borrow_mut().insert(zone.name.clone(), known);
        Ok(channels)
    }
}
