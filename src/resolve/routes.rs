//! Which zone a name belongs to.

use std::sync::Arc;

use foldhash::HashMap;

use super::Zone;
use crate::cache::state_file;
use crate::config::{self, Config};
use crate::wire::{Name, NameRef};

#[derive(Default)]
pub struct Routes {
    zones: Vec<Arc<Zone>>,
    by_name: HashMap<Name, usize>,
    longest: usize,
}

impl Routes {
    pub(super) fn new(zones: Vec<Arc<Zone>>) -> Self {
        Self {
            by_name: zones.iter().map(|zone| zone.name.clone()).zip(0..).collect(),
            longest: zones.iter().map(|zone| zone.name.bytes().len()).max().unwrap_or(0),
            zones,
        }
    }

    /// In the order of the configuration.
    pub fn zones(&self) -> &[Arc<Zone>] {
        &self.zones
    }

    /// The longest zone that `name` is within.
    pub fn zone_for(&self, name: NameRef<'_>) -> Option<&Arc<Zone>> {
        self.zones.get(self.index_for(name)?)
    }

    /// The zones that an operator means by `name`: the one of that name, or else any of them.
    pub fn meant_by(&self, name: &Name) -> &[Arc<Zone>] {
        self.by_name.get(name).map_or(&self.zones, |&index| &self.zones[index..=index])
    }

    pub(super) fn index_for(&self, name: NameRef<'_>) -> Option<usize> {
        let mut suffixes = name.suffixes().skip_while(|suffix| suffix.bytes().len() > self.longest);
        suffixes.find_map(|suffix| self.by_name.get(suffix.bytes()).copied())
    }

    pub(super) fn has_zone(&self, name: NameRef<'_>) -> bool {
        self.by_name.contains_key(name.bytes())
    }

    pub(super) fn leads_to(&self, name: NameRef<'_>, zone: &Zone) -> bool {
        self.zone_for(name).is_some_and(|found| found.name == zone.name)
    }

    pub(super) fn with_stores<T>(&self, run: impl FnOnce(&[state_file::Zone<'_>]) -> T) -> T {
        let configs: Vec<_> = self.zones.iter().map(|zone| zone.config()).collect();
        let zones = self.zones.iter().zip(&configs);
        let zones = zones.map(|(zone, config)| state_file::Zone { config, store: &zone.store });
        run(&zones.collect::<Vec<_>>())
    }
}

/// Each zone's bytes of `cache-size`. The shares are fixed, so that no zone can evict another's
/// entries: one each for `.` and every discovery zone, and one to divide among all the rest.
pub fn shares(config: &Config) -> impl Iterator<Item = u64> {
    let is_major = |zone: &config::Zone| zone.policy.discovery || zone.name.is_root();
    let minor = config.zones.iter().filter(|zone| !is_major(zone)).count() as u64;
    let shares = config.zones.len() as u64 - minor + minor.min(1);
    let share = config.server.cache_size / shares.max(1);
    config.zones.iter().map(move |zone| if is_major(zone) { share } else { share / minor })
}
