//! Prints the effective settings, as a file that would give them.

use std::fmt;

use hickory_proto::rr::Name;

use super::keys::{Key, LOCAL_ZONE_KEYS, NAME, POLICY_KEYS, SERVER_KEYS, ZONE_KEYS};
use super::settings::{Config, Zone};
use super::zone_name;

impl fmt::Display for Config {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_keys(f, SERVER_KEYS, &self.server)?;
        for zones in self.zones.chunk_by(differ_only_in_name) {
            f.write_str(&zone_heading(zones.iter().map(|zone| &zone.name)))?;
            write_keys(f, ZONE_KEYS, &zones[0])?;
            write_keys(f, POLICY_KEYS, &zones[0].policy)?;
        }
        for zone in &self.local_zones {
            f.write_str(&zone_heading([&zone.name].into_iter()))?;
            write_keys(f, LOCAL_ZONE_KEYS, zone)?;
        }
        Ok(())
    }
}

/// The lines that open one table for all of `names`.
pub fn zone_heading<'a>(names: impl Iterator<Item = &'a Name>) -> String {
    const PER_LINE: usize = 4;
    let quoted = |name| toml::Value::from(zone_name::show(name)).to_string();
    let names: Vec<_> = names.map(quoted).collect();
    let lines: Vec<_> = names.chunks(PER_LINE).map(|line| line.join(", ")).collect();
    let names = match lines.as_slice() {
        [line] if names.len() == 1 => line.clone(),
        [line] => format!("[{line}]"),
        lines => format!("[\n    {},\n]", lines.join(",\n    ")),
    };
    format!("\n[[zone]]\n{NAME} = {names}\n")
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
