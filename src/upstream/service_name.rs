//! What the name of a service says, in the spellings of Consul and Kubernetes.

use smallvec::SmallVec;

use crate::wire::NameRef;

/// The labels at which Consul and Kubernetes decide what a name is. Consul takes the rightmost.
const KINDS: [&[u8]; 9] =
    [b"service", b"node", b"query", b"addr", b"connect", b"ingress", b"virtual", b"svc", b"pod"];

/// A name, divided at the label that says what kind of thing it is: `v1.web` `service` `dc2.consul`.
#[allow(dead_code)]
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
    use crate::wire::Name;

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
