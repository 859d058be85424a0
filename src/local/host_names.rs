//! Finds an upstream's host name that could only be looked up by asking that upstream.
//!
//! This is an error in the configuration, but it takes the local data to tell: a zone may well
//! serve the name of its own upstream, as long as a hosts file or an override has that name.

use foldhash::HashSet;

use crate::config::error::{Error, Location};
use crate::config::{Config, HostName, keys, zone_name};
use crate::upstream::RoutingTable;
use crate::wire::Name;

/// `forwarded_as` follows a name through local aliases, and gives the name that must be forwarded.
pub fn check(config: &Config, forwarded_as: impl Fn(Name) -> Option<Name>) -> Result<(), Error> {
    let table = RoutingTable::new(&config.zones);
    let zone_of = |host: &HostName| table.route(forwarded_as(host.name().into())?.view());
    for (index, zone) in config.zones.iter().enumerate() {
        for host in zone.upstream_names() {
            let (mut needed, mut seen) = (Vec::from_iter(zone_of(host)), HashSet::default());
            while let Some(other) = needed.pop() {
                if other == index {
                    let name = zone_name::show(&zone.name);
                    let reason = format!(
                        "{host} depends on itself: looking it up needs the upstreams of the zone \
                         {name}; write an address, or put the name in a hosts-file or local-records"
                    );
                    let location = location(config, index);
                    return Err(Error::Setting { location, key: keys::UPSTREAMS.into(), reason });
                }
                if seen.insert(other) {
                    needed.extend(config.zones[other].upstream_names().filter_map(zone_of));
                }
            }
        }
    }
    Ok(())
}

fn location(config: &Config, zone: usize) -> Location {
    let found = config.host_name_uses.iter().find(|each| each.zone == config.zones[zone].name);
    found.map_or(Location { file: None, line: None }, |each| each.location.clone())
}
