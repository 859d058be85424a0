//! Which service a DNS name is about, by Kubernetes' specification of DNS-based service discovery.

use crate::discovery::watch::registry::Service;
use crate::wire::Name;

/// What a name asks of its service.
#[derive(Debug, PartialEq)]
pub enum Lookup<'a> {
    /// `SERVICE.NAMESPACE.svc`
    Service,
    /// `HOSTNAME.SERVICE.NAMESPACE.svc`
    Pod(&'a str),
    /// `_NAME._PROTOCOL.SERVICE.NAMESPACE.svc`
    Port { name: &'a str, protocol: &'a str },
}

/// `zone` is the cluster's domain, or a part of it such as `svc.cluster.local`. The service's name
/// and namespace are valid as Kubernetes names, and so are safe in a URL.
pub fn parse<'a>(name: &'a Name, zone: &Name) -> Option<(Service, Lookup<'a>)> {
    let labels: Vec<&str> =
        name.labels().map(|label| str::from_utf8(label).ok()).collect::<Option<_>>()?;
    let below_domain = zone.labels().position(|label| label == b"svc").map_or(0, |at| at + 1);
    let domain_labels = zone.labels().count() - below_domain;
    let [ref before @ .., service, namespace, "svc"] =
        labels[..labels.len().checked_sub(domain_labels)?]
    else {
        return None;
    };
    let lookup = match *before {
        [] => Lookup::Service,
        [hostname] if is_valid(hostname) => Lookup::Pod(hostname),
        [name, protocol] => {
            Lookup::Port { name: name.strip_prefix('_')?, protocol: protocol.strip_prefix('_')? }
        }
        _ => return None,
    };
    (is_valid(service) && is_valid(namespace))
        .then(|| (Service { name: service.into(), scope: Some(namespace.into()) }, lookup))
}

fn is_valid(label: &str) -> bool {
    label.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-')
        && !label.starts_with('-')
        && !label.ends_with('-')
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(name: &str, zone: &str) -> Option<String> {
        let name = name.parse().unwrap();
        let (service, lookup) = parse(&name, &zone.parse().unwrap())?;
        Some(format!("{service} {lookup:?}"))
    }

    #[test]
    fn every_name_of_a_service_shares_its_watch() {
        for zone in ["cluster.local", "svc.cluster.local", "shop.svc.cluster.local"] {
            for (name, expected) in [
                ("WEB", "web@shop Service"),
                ("svc", "svc@shop Service"),
                ("web-0.web", r#"web@shop Pod("web-0")"#),
                ("_http._tcp.web", r#"web@shop Port { name: "http", protocol: "tcp" }"#),
            ] {
                let name = format!("{name}.shop.svc.cluster.local");
                assert_eq!(read(&name, zone).as_deref(), Some(expected), "{name} in {zone}");
            }
        }
    }

    #[test]
    fn other_names_are_not_watched_and_cannot_change_a_request() {
        for name in [
            "svc",
            "shop.svc",
            "example.com",
            "10-0-0-1.shop.pod",
            "www.example.com.shop.svc",
            "web.shop.svc.cluster.local.shop.svc",
            r"a\&b.shop.svc",
            r"web.\.\.\/secrets.svc",
            r"a\,b.shop.svc",
        ] {
            assert_eq!(read(&format!("{name}.cluster.local"), "cluster.local"), None, "{name}");
        }
    }
}
