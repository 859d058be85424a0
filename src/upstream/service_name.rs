//! What the name of a service says, in the spellings of Consul and Kubernetes.

use smallvec::SmallVec;

use crate::wire::{Name, NameRef};

/// The labels at which Consul and Kubernetes decide what a name is. Consul takes the rightmost.
const KINDS: [&[u8]; 9] =
    [b"service", b"node", b"query", b"addr", b"connect", b"ingress", b"virtual", b"svc", b"pod"];

/// A name, divided at the label that says what kind of thing it is: `v1.web` `service` `dc2.consul`.
pub struct ServiceName<'a> {
    /// The labels before the kind.
    front: SmallVec<[&'a [u8]; 4]>,
    kind: &'a [u8],
    /// The name after the kind. In Consul there is one for each datacenter.
    pub domain: NameRef<'a>,
}

impl<'a> ServiceName<'a> {
    /// `None` if no label of `name` is a kind.
    pub fn of(name: &'a NameRef<'_>) -> Option<Self> {
        let mut front: SmallVec<[&[u8]; 4]> = name.labels().collect();
        let at = front
            .iter()
            .rposition(|label: &&[u8]| KINDS.contains(label) || label.starts_with(b"_"))?;
        // `_web._tcp.consul` is a service without the word.
        let is_srv = front[at].starts_with(b"_");
        let kind: &[u8] = if is_srv { b"service" } else { front[at] };
        front.truncate(at + usize::from(is_srv));
        Some(Self { front, kind, domain: name.suffixes().nth(at + 1)? })
    }

    /// The plain name of the service that this is about, without tag, port or pod. `None` if it is
    /// about something else, such as a node.
    pub fn service(&self) -> Option<Name> {
        let labels = match (self.kind, &self.front[..]) {
            (b"service", [[b'_', service @ ..], [b'_', ..]]) => vec![service],
            (b"service", [.., service]) => vec![*service],
            (b"svc", [.., service, namespace]) => vec![*namespace, *service],
            _ => return None,
        };
        labels.into_iter().try_fold(self.domain.child(self.kind)?, |name, label| name.child(label))
    }

    pub fn is_consul_service(&self) -> bool {
        self.kind == b"service"
    }

    /// The services that always exist in `domain`, if it is Consul's or if it is a Kubernetes cluster's.
    pub fn sentinels(domain: &Name) -> Vec<Name> {
        let below = |labels: &[&str]| {
            labels.iter().try_fold(domain.clone(), |name, label| name.child(label.as_bytes()))
        };
        let mut sentinels =
            [below(&["service", "consul"]), below(&["svc", "default", "kubernetes"])];
        if domain.labels().last() != Some(b"consul") {
            sentinels.reverse();
        }
        sentinels.into_iter().flatten().collect()
    }

    /// Whether `name` is one of Consul's prepared queries, whose order of members is part of the answer.
    pub fn is_prepared_query(name: NameRef<'_>) -> bool {
        // Nearly every name fails the first test, which is much the quicker.
        name.labels().skip(1).any(|label| label == b"query")
            && ServiceName::of(&name).is_some_and(|name| name.kind == b"query")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_name_of_a_service_leads_to_the_same_one() {
        for (name, expected) in [
            ("v1.web.service.dc2.consul", Some("web.service.dc2.consul.")),
            ("_web._v1.service.consul", Some("web.service.consul.")),
            ("_web._tcp.consul", Some("web.service.consul.")),
            ("_http._tcp.web.shop.svc.cluster.local", Some("web.shop.svc.cluster.local.")),
            ("web-0.web.shop.svc.cluster.local", Some("web.shop.svc.cluster.local.")),
            ("web-0.node.consul", None),
        ] {
            let name: Name = name.parse().unwrap();
            let service = ServiceName::of(&name.view()).unwrap().service();
            assert_eq!(service.map(|it| it.to_string()).as_deref(), expected);
        }
    }

    #[test]
    fn a_prepared_query_is_told_from_a_service_called_query() {
        let is_query =
            |name: &str| ServiceName::is_prepared_query(name.parse::<Name>().unwrap().view());
        let queries = ["db.query.consul", "db.query.dc2.consul", "_db._tcp.query.consul"];
        assert_eq!(queries.map(is_query), [true; 3]);
        let others = ["query.service.consul", "v1.query.service.consul", "_query._tcp.consul"];
        assert_eq!(others.map(is_query), [false; 3]);
    }
}
