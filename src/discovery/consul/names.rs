//! Which service a DNS name is about, by the grammar of Consul's DNS.
//!
//! Only plain service lookups are watched. A name with a namespace (`.ns`), partition (`.ap`), peer
//! (`.peer`), sameness group (`.sg`) or port (`.port`) has other members than the plain name, and so
//! must not be taken for it.

use crate::discovery::watch::registry::Service;
use crate::wire::Name;

/// Labels at which Consul decides what kind of lookup a name is. It takes the rightmost.
const KINDS: [&str; 7] = ["service", "node", "query", "addr", "connect", "ingress", "virtual"];

/// The service of `[tag.]name.service[.dc].consul` or `_name._tag[.service][.dc].consul`, and
/// the tag. `zone` is Consul's domain, or a part of it such as `service.consul`.
pub fn parse(name: &Name, zone: &Name) -> Option<(Service, Option<String>)> {
    let labels =
        name.labels().map(|label| str::from_utf8(label).ok().filter(|label| is_plain(label)));
    let labels: Vec<&str> = labels.collect::<Option<_>>()?;
    let zone_labels = zone.labels().count();
    let domain_labels = match labels.last() {
        Some(&"consul") => 1,
        _ => zone
            .labels()
            .position(|label| label == b"service")
            .map_or(zone_labels, |at| zone_labels - at - 1),
    };
    let labels = labels.get(..labels.len().checked_sub(domain_labels)?)?;
    let kind = labels.iter().rposition(|label| KINDS.contains(label) || label.starts_with('_'))?;
    let (parts, suffix) = match labels[kind] {
        "service" => (&labels[..kind], &labels[kind + 1..]),
        label if label.starts_with('_') => labels.split_at(kind + 1),
        _ => return None,
    };
    let datacenter = match suffix {
        [] => None,
        [datacenter] | [datacenter, "dc"] => Some((*datacenter).to_owned()),
        _ => return None,
    };
    let (name, tag) = match parts {
        [name, tag] if name.starts_with('_') && tag.starts_with('_') => {
            (&name[1..], Some(tag[1..].to_owned()).filter(|tag| tag != "tcp"))
        }
        _ if labels[kind] != "service" => return None,
        [name] => (*name, None),
        [tag @ .., name] => (*name, Some(tag.join("."))),
        [] => return None,
    };
    (!name.is_empty()).then(|| (Service { name: name.to_owned(), scope: datacenter }, tag))
}

/// Consul's DNS escapes any other byte before its lookup, and so never finds such a service.
fn is_plain(label: &str) -> bool {
    label.bytes().all(|byte| byte.is_ascii_graphic() && !br#".\"();@'"#.contains(&byte))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(name: &str, zone: &str) -> Option<String> {
        let (service, tag) = parse(&name.parse().unwrap(), &zone.parse().unwrap())?;
        Some(format!("{service} {}", tag.unwrap_or_default()).trim().to_owned())
    }

    #[test]
    fn every_name_of_a_service_shares_its_watch() {
        for (name, zone, expected) in [
            ("WEB.service.consul", "consul", "web"),
            ("v1.2.web.service.consul", "consul", "web v1.2"),
            ("web.service.dc2.consul", "dc2.consul", "web@dc2"),
            ("web.service.dc2.dc.consul", "consul", "web@dc2"),
            ("_web._tcp.service.consul", "service.consul", "web"),
            ("_web._v1.dc2.consul", "consul", "web@dc2 v1"),
            ("node.service.consul", ".", "node"),
            ("web.service.sd.example", "sd.example", "web"),
            ("web.service.sd.example", "service.sd.example", "web"),
        ] {
            assert_eq!(read(name, zone).as_deref(), Some(expected), "{name}");
        }
    }

    #[test]
    fn other_lookups_are_not_watched() {
        for name in [
            "service.consul",
            "web-0.node.consul",
            "web.query.consul",
            "web.service.node.consul",
            "web.service.team.ns.consul",
            "web.service.team.ns.dc1.dc.consul",
            "web.service.part.ap.consul",
            "web.service.team.ns.part.ap.dc1.dc.consul",
            "web.service.team.dc1.consul",
            "web.service.other.peer.consul",
            "web.service.group.sg.consul",
            "web.service.http.port.consul",
            "_web._tcp.service.team.ns.consul",
            "_web._tcp.other.peer.consul",
            "_web._tcp.query.consul",
            "web.virtual.consul",
            "web.virtual.other.peer.consul",
            "web.service.virtual.consul",
            "web.connect.consul",
            "web.ingress.consul",
            "_web.consul",
            r"\.\..service.consul",
        ] {
            assert_eq!(read(name, "consul"), None, "{name}");
        }
    }
}
