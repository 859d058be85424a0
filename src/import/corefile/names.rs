//! Zones as a Corefile writes them: `[SCHEME://]ZONE[:PORT]`, where the zone may be a network.

use hickory_proto::rr::Name;

use crate::config::zone_name;
use crate::import::directive::unsupported_if;

/// The zones that a server block's key stands for, and its port if it has one.
pub fn with_port(word: &str) -> Result<(Vec<Name>, Option<u16>), String> {
    without_variables(word)?;
    let word = word.trim_start_matches("dns://");
    let encrypted = "only plain DNS blocks are carried over; see listen-tls and listen-https";
    unsupported_if(word.contains("://"), encrypted)?;
    let split = word.rsplit_once(':').and_then(|(zone, port)| Some((zone, port.parse().ok()?)));
    let (zone, port) = split.map_or((word, None), |(zone, port)| (zone, Some(port)));
    Ok((zone_name::parse(if zone.is_empty() { "." } else { zone })?, port))
}

/// The zones that a plugin lists. Without any, it has those of its server block.
pub fn or_default(words: &[String], default: &[Name]) -> Result<Vec<Name>, String> {
    if words.is_empty() {
        return Ok(default.to_vec());
    }
    let zones = words.iter().map(|word| Ok(with_port(word)?.0));
    Ok(zones.collect::<Result<Vec<_>, String>>()?.concat())
}

/// Whether `name` is in one of `zones`.
pub fn covers(zones: &[Name], name: &Name) -> bool {
    zones.iter().any(|zone| zone.zone_of(name))
}

/// The environment of the import is not that of CoreDNS, so a variable has no value here.
pub fn without_variables(word: &str) -> Result<(), String> {
    let reason = "write the environment variable's value in its place, and import again";
    unsupported_if(word.contains("{$") || word.contains("{%"), reason)
}
