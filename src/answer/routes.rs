//! The zones that are in force, and which of them a name belongs to.

use std::sync::Arc;

use super::zone::Zone;
use crate::cache::state_file;
use crate::local::LocalData;
use crate::upstream::RoutingTable;
use crate::wire::{Name, NameRef, Type};

/// A reload replaces this whole, so one lookup sees one set of zones.
#[derive(Default)]
pub struct Routes {
    pub(super) table: Arc<RoutingTable>,
    /// In the order of the configuration, which is how `table` numbers them.
    pub(super) zones: Vec<Arc<Zone>>,
    /// It is asked about each name first, and the zones get the names that it leaves.
    pub local: Arc<LocalData>,
}

impl Routes {
    pub fn zones(&self) -> &[Arc<Zone>] {
        &self.zones
    }

    /// The zone that a question is sent to.
    pub fn zone_for(&self, name: NameRef<'_>, qtype: Type) -> Option<&Arc<Zone>> {
        self.zones.get(self.table.route_question(name, qtype)?)
    }

    pub fn zone_named(&self, name: &Name) -> Option<&Arc<Zone>> {
        self.zones.get(self.table.zone_named(name.view())?)
    }

    /// The zones that an operator means by `name`: the one of that name, or else any of them.
    pub fn meant_by(&self, name: &Name) -> &[Arc<Zone>] {
        self.zone_named(name).map_or(&self.zones, std::slice::from_ref)
    }

    pub(super) fn with_stores<T>(&self, run: impl FnOnce(&mut [state_file::Zone<'_>]) -> T) -> T {
        let configs: Vec<_> = self.zones.iter().map(|zone| zone.config()).collect();
        let zones = self.zones.iter().zip(&configs);
        let zones = zones.map(|(zone, config)| state_file::Zone {
            config,
            store: &zone.store,
            guards: zone.refresher.guard.save(),
        });
        run(&mut zones.collect::<Vec<_>>())
    }
}
