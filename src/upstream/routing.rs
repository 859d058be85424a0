//! Which zone's upstreams a name is sent to.
//!
//! The read side uses this table to find a name's zone. The write side uses it to decide which
//! records of a reply to believe, since an upstream speaks only for the names routed to it.

use foldhash::HashMap;

use crate::config;
use crate::wire::{Name, NameRef, Type};

/// Built for one configuration and never changed. A zone is known by its index in that
/// configuration.
#[derive(Default)]
pub struct RoutingTable {
    by_name: HashMap<Name, usize>,
    /// The length of the longest zone name. Longer suffixes of a name need no lookup.
    longest: usize,
    upstreams: Vec<Vec<config::Upstream>>,
}

impl RoutingTable {
    pub fn new(zones: &[config::Zone]) -> Self {
        let by_name: HashMap<_, _> =
            zones.iter().map(|zone| Name::from(&zone.name)).zip(0..).collect();
        let upstreams = zones.iter().map(|zone| zone.upstreams.clone()).collect();
        Self {
            upstreams,
            longest: by_name.keys().map(|name| name.bytes().len()).max().unwrap_or(0),
            by_name,
        }
    }

    /// The longest zone that `name` is within.
    pub fn route(&self, name: NameRef<'_>) -> Option<usize> {
        let mut suffixes = name.suffixes().skip_while(|suffix| suffix.bytes().len() > self.longest);
        suffixes.find_map(|suffix| self.zone_named(suffix))
    }

    /// The zone of a question. A DS record lives in the parent of the name that it is about
    /// (RFC 4035 3.1.4.1), so at a zone's apex it is routed as the parent, if any zone serves that.
    pub fn route_question(&self, name: NameRef<'_>, qtype: Type) -> Option<usize> {
        let parent = (qtype == Type::DS).then(|| self.route(name.suffixes().nth(1)?));
        parent.flatten().or_else(|| self.route(name))
    }

    /// Whether questions about `name` are sent to `upstream`, by whichever zone.
    pub fn sends_to(&self, name: NameRef<'_>, upstream: &config::Upstream) -> bool {
        self.route(name).is_some_and(|zone| self.upstreams[zone].contains(upstream))
    }

    pub fn zone_named(&self, name: NameRef<'_>) -> Option<usize> {
        self.by_name.get(name.bytes()).copied()
    }
}
