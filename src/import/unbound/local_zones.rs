//! Unbound's `local-zone`, `local-data` and `local-data-ptr`.

use std::collections::HashMap;
use std::net::{Ipv4Addr, Ipv6Addr};

use hickory_proto::rr::Name;

use crate::config::error::expected;
use crate::config::zone_name;
use crate::import::directive::{Directive, unsupported_if};
use crate::import::draft::Draft;
use crate::import::local::{self, PRIVATE_NETWORKS};

pub const KEYS: &[&str] = &["local-zone", "local-data", "local-data-ptr", "unblock-lan-zones"];

/// Unbound denies these unless it is told otherwise, as it does the private reverse zones.
const SPECIAL_DOMAINS: &str = "home.arpa invalid onion test";

/// What a local zone does with the names in it.
#[derive(Clone, Copy, PartialEq)]
enum Kind {
    /// Names without local data are forwarded.
    Transparent,
    /// Names without local data are denied.
    Static,
    /// Every name has the data of the zone's own name.
    Redirect,
    /// Its local data is ignored, as in the `always_` types.
    Fixed,
}

/// Must run after the forwarded zones are written, because they override the built-in denials.
pub fn write<'a>(directives: &[&'a Directive], draft: &mut Draft<'a>) {
    let given = |key: &'static str| directives.iter().copied().filter(move |d| d.key == key);
    let mut zones = HashMap::new();
    let mut in_order = Vec::new();
    for line in given("local-zone") {
        let outcome = write_zone(line, draft);
        if let Some((name, kind)) = draft.or_skip(line, outcome) {
            zones.insert(name.clone(), kind);
            in_order.push((name, kind, line));
        }
    }
    let mut with_data = std::collections::HashSet::new();
    for line in given("local-data").chain(given("local-data-ptr")) {
        let outcome = write_data(line, &zones, draft);
        with_data.extend(draft.or_skip(line, outcome));
    }

    let forwarded = draft.zone_names();
    for (name, kind, line) in &in_order {
        let outcome = match kind {
            Kind::Redirect if !with_data.contains(name) => deny(name, line, draft),
            Kind::Transparent if draft.local.denies(name) && !forwarded.contains(name) => {
                Err("it is inside a denied domain; give it a [[zone]] with upstreams".to_owned())
            }
            _ => Ok(()),
        };
        draft.or_skip(line, outcome);
    }

    let is_exempt = |name: &Name| {
        let opened = |(zone, kind, _): &(Name, Kind, _)| {
            *kind == Kind::Transparent && name.zone_of(zone) && !forwarded.contains(zone)
        };
        in_order.iter().any(opened)
            || forwarded.iter().any(|zone| !zone.is_root() && zone.zone_of(name))
    };
    let unblocked = given("unblock-lan-zones").filter_map(|line| draft.or_skip(line, line.flag()));
    if unblocked.last() != Some(true) {
        draft.local.deny_built_in(PRIVATE_NETWORKS, is_exempt);
    }
    draft.local.deny_built_in(SPECIAL_DOMAINS, is_exempt);
    draft.note("local-domains ends with the domains that Unbound denies by default.");
}

/// `local-zone: NAME TYPE`
fn write_zone<'a>(line: &'a Directive, draft: &mut Draft<'a>) -> Result<(Name, Kind), String> {
    let [name, kind] = &line.args[..] else {
        return Err(expected("a zone and its type", &line.args.join(" ")));
    };
    let (name, kind) = (local::name(name)?, kind.to_lowercase());
    if kind.ends_with("refuse") || kind.ends_with("deny") {
        draft.note("Local zones that refused or dropped queries now answer NXDOMAIN.");
    }
    let kind = match kind.as_str() {
        "transparent" | "inform" | "nodefault" | "always_transparent" => Kind::Transparent,
        "typetransparent" => {
            draft.skip(line, "a name that has local data no longer has its other types forwarded");
            Kind::Transparent
        }
        "redirect" | "inform_redirect" => Kind::Redirect,
        "static" | "refuse" | "deny" | "inform_deny" => {
            deny(&name, line, draft).map(|()| Kind::Static)?
        }
        "always_nxdomain" | "always_refuse" | "always_deny" => {
            deny(&name, line, draft).map(|()| Kind::Fixed)?
        }
        "always_null" => {
            let owners = [zone_name::show(&name), local::wildcard(&name)];
            for address in [Ipv4Addr::UNSPECIFIED.into(), Ipv6Addr::UNSPECIFIED.into()] {
                draft.local.host(&owners, address, None, false, line)?;
            }
            Kind::Fixed
        }
        _ => return Err("holdfast has no local zone of this type".to_owned()),
    };
    Ok((name, kind))
}

/// Adds the record of a `local-data` or `local-data-ptr` line, and returns its owner.
fn write_data<'a>(
    line: &'a Directive,
    zones: &HashMap<Name, Kind>,
    draft: &mut Draft<'a>,
) -> Result<Name, String> {
    let text = line.arg()?;
    let (first, rest) =
        text.split_once(char::is_whitespace).ok_or_else(|| expected("a record", text))?;
    let (owner, rest) = if line.key == "local-data-ptr" {
        let address: std::net::IpAddr = first.parse().map_err(|_| expected("an address", first))?;
        // A TTL and a class may stand before the name.
        let mut words = Vec::from_iter(rest.split_whitespace());
        words.insert(words.len().saturating_sub(1), "PTR");
        (address.into(), words.join(" "))
    } else {
        (local::name(first)?, rest.trim().replace('\t', " "))
    };
    let mut enclosing = (0..=owner.iter().len()).rev().map(|labels| owner.trim_to(labels));
    let zone = enclosing.find_map(|name| zones.get_key_value(&name));
    let reason = "its local zone ignores local data, in Unbound too";
    unsupported_if(zone.is_some_and(|(_, &kind)| kind == Kind::Fixed), reason)?;
    draft.local.record(local::line(&zone_name::show(&owner), None, &rest), line)?;
    if zone == Some((&owner, &Kind::Redirect)) {
        draft.local.record(local::line(&local::wildcard(&owner), None, &rest), line)?;
    }
    Ok(owner)
}

fn deny<'a>(name: &Name, origin: &'a Directive, draft: &mut Draft<'a>) -> Result<(), String> {
    draft.local.deny(&zone_name::show(name), Some(origin))
}
