//! Prints the effective settings, as a file that would give them.

use std::fmt;

use super::keys::{Key, NAME, POLICY_KEYS, SERVER_KEYS, ZONE_KEYS};
use super::{Config, Zone, zone_name};

impl fmt::Display for Config {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_keys(f, SERVER_KEYS, &self.server)?;
        for zones in self.zones.chunk_by(differ_only_in_name) {
            let names = zones.iter().map(|zone| zone_name::show(&zone.name));
            writeln!(f, "\n[[zone]]\n{NAME} = {}", one_or_list(names.collect()))?;
            write_keys(f, ZONE_KEYS, &zones[0])?;
            write_keys(f, POLICY_KEYS, &zones[0].policy)?;
        }
        Ok(())
    }
}

pub fn one_or_list(items: Vec<String>) -> toml::Value {
    match <[String; 1]>::try_from(items) {
        Ok([only]) => only.into(),
        Err(items) => items.into(),
    }
}

fn write_keys<T>(f: &mut fmt::Formatter<'_>, keys: &[Key<T>], settings: &T) -> fmt::Result {
    for key in keys {
        if let Some(value) = (key.show)(settings) {
            writeln!(f, "{} = {value}", key.spec.name)?;
        }
    }
    Ok(())
}

fn differ_only_in_name(a: &Zone, b: &Zone) -> bool {
    let name = a.name.clone();
    *a == Zone { name, ..b.clone() }
}
