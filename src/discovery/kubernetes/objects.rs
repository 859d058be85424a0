//! Reading the API server's lists and events, as far as DNS depends on them. There is no I/O here.
//!
//! A list is one JSON document. A watch is one JSON event on each line. Whatever they contain,
//! the result is a bounded set of objects or a [`Failure`].

use std::collections::BTreeMap;
use std::net::IpAddr;

use bytes::BytesMut;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::value::RawValue;
use tokio_util::codec::{AnyDelimiterCodec, Decoder};

use super::failure::Failure;

/// etcd by default stores no object over 1.5 MiB.
pub const MAX_EVENT_LEN: usize = 2 << 20;
/// The limit on a list, and on the JSON of all the objects that events have added up to.
pub const MAX_TOTAL_LEN: usize = 8 << 20;
const MAX_VERSION_LEN: usize = 64;

/// The objects that match one selector, as of one version.
#[derive(Debug, PartialEq)]
pub struct Objects<T> {
    /// By name, each with the length of its JSON.
    by_name: BTreeMap<String, (T, usize)>,
    /// The `resourceVersion` from which a watch goes on.
    pub version: String,
    /// The start of an event that has not arrived whole.
    partial: BytesMut,
    lines: AnyDelimiterCodec,
}

impl<T: DeserializeOwned> Objects<T> {
    pub fn from_list(json: &[u8]) -> Result<Self, Failure> {
        let list: List<'_> = serde_json::from_slice(json)?;
        let mut objects = Self {
            by_name: BTreeMap::new(),
            version: list.metadata.version()?,
            partial: BytesMut::new(),
            lines: line_splitter(),
        };
        for item in list.items.into_iter().flatten() {
            objects.insert(read::<Object>(item)?.metadata.name, item)?;
        }
        objects.within_bounds().map(|()| objects)
    }

    /// Takes the next bytes of a watch, and applies the events that they complete.
    pub fn feed(&mut self, bytes: &[u8]) -> Result<(), Failure> {
        self.partial.extend_from_slice(bytes);
        let too_large = |_| Failure::TooLarge("an event of over 2 MiB");
        while let Some(line) = self.lines.decode(&mut self.partial).map_err(too_large)? {
            if !line.trim_ascii().is_empty() {
                self.apply(serde_json::from_slice(&line)?)?;
            }
        }
        // One large event must not keep its buffer for the life of the watch.
        if self.partial.is_empty() {
            self.partial = BytesMut::new();
        }
        Ok(())
    }

    /// Drops half an event, which the next watch will send again whole.
    pub fn start_stream(&mut self) {
        (self.partial, self.lines) = (BytesMut::new(), line_splitter());
    }

    pub fn values(&self) -> impl Iterator<Item = &T> {
        self.by_name.values().map(|(object, _)| object)
    }

    fn apply(&mut self, Event { r#type, object }: Event<'_>) -> Result<(), Failure> {
        if r#type == EventType::Error {
            let Status { code, details } = read(object)?;
            return Err(Failure::of_status(code, details.and_then(|all| all.retry_after_seconds)));
        }
        let Object { metadata } = read(object)?;
        let version = metadata.version()?;
        match r#type {
            EventType::Added | EventType::Modified => self.insert(metadata.name, object)?,
            EventType::Deleted => _ = self.by_name.remove(&metadata.name),
            EventType::Bookmark | EventType::Error => {}
        }
        self.version = version;
        self.within_bounds()
    }

    fn insert(&mut self, name: String, json: &RawValue) -> Result<(), Failure> {
        self.by_name.insert(name, (read(json)?, json.get().len()));
        Ok(())
    }

    fn within_bounds(&self) -> Result<(), Failure> {
        const MAX_OBJECTS: usize = 1024;
        let len: usize = self.by_name.values().map(|(_, len)| len).sum();
        let fits = len <= MAX_TOTAL_LEN && self.by_name.len() <= MAX_OBJECTS;
        fits.then_some(()).ok_or(Failure::TooLarge("over 8 MiB or 1,024 objects for one service"))
    }
}

fn line_splitter() -> AnyDelimiterCodec {
    AnyDelimiterCodec::new_with_max_length(b"\n".into(), Vec::new(), MAX_EVENT_LEN)
}

fn read<T: DeserializeOwned>(json: &RawValue) -> Result<T, Failure> {
    Ok(serde_json::from_str(json.get())?)
}

#[derive(Debug, PartialEq, Deserialize)]
pub struct ServiceObject {
    pub spec: ServiceSpec,
}

#[derive(Debug, PartialEq, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct ServiceSpec {
    pub r#type: Option<String>,
    pub external_name: Option<String>,
    /// Addresses, or `None` alone for a headless service.
    #[serde(rename = "clusterIPs")]
    pub cluster_ips: Option<Vec<String>>,
    pub ports: Option<Vec<Port>>,
}

impl ServiceSpec {
    /// Whether DNS gives the addresses of its pods, and not one of its own.
    pub fn is_headless(&self) -> bool {
        self.cluster_ips.iter().flatten().any(|ip| ip == "None")
    }
}

#[derive(Debug, PartialEq, Deserialize)]
pub struct EndpointSlice {
    pub endpoints: Option<Vec<Endpoint>>,
    pub ports: Option<Vec<Port>>,
}

#[derive(Debug, PartialEq, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Endpoint {
    /// Host names too, in a slice of the deprecated type FQDN.
    addresses: Vec<String>,
    conditions: Option<Conditions>,
    pub hostname: Option<String>,
    pub target_ref: Option<Metadata>,
}

impl Endpoint {
    /// The API says to take an unknown state as ready.
    pub fn ready_addresses(&self) -> impl Iterator<Item = IpAddr> {
        let is_ready = self.conditions.as_ref().and_then(|all| all.ready).unwrap_or(true);
        self.addresses.iter().filter(move |_| is_ready).filter_map(|address| address.parse().ok())
    }
}

#[derive(Debug, PartialEq, Deserialize)]
struct Conditions {
    ready: Option<bool>,
}

#[derive(Debug, Clone, PartialEq, Deserialize)]
pub struct Port {
    pub name: Option<String>,
    pub protocol: Option<String>,
    pub port: Option<u16>,
}

#[derive(Debug, PartialEq, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Metadata {
    #[serde(default)]
    pub name: String,
    resource_version: Option<String>,
}

impl Metadata {
    /// It goes into the URL of the next watch, so it may have only letters and digits.
    fn version(&self) -> Result<String, Failure> {
        let is_plain = |version: &String| {
            (1..=MAX_VERSION_LEN).contains(&version.len())
                && version.bytes().all(|byte| byte.is_ascii_alphanumeric())
        };
        let version = self.resource_version.clone().filter(is_plain);
        version.ok_or_else(|| Failure::Malformed("no usable resourceVersion".to_owned()))
    }
}

#[derive(Deserialize)]
struct Object {
    metadata: Metadata,
}

#[derive(Deserialize)]
struct List<'a> {
    metadata: Metadata,
    #[serde(borrow)]
    items: Option<Vec<&'a RawValue>>,
}

#[derive(Deserialize)]
struct Event<'a> {
    r#type: EventType,
    #[serde(borrow)]
    object: &'a RawValue,
}

#[derive(PartialEq, Deserialize)]
#[serde(rename_all = "UPPERCASE")]
enum EventType {
    Added,
    Modified,
    Deleted,
    /// Nothing has changed up to this version.
    Bookmark,
    Error,
}

#[derive(Deserialize)]
struct Status {
    code: u16,
    details: Option<StatusDetails>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct StatusDetails {
    retry_after_seconds: Option<u64>,
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::sample::Index;

    use super::*;

    /// A byte for the cuts, and then events in the form that kube-apiserver sends.
    const SEED: &[u8] = include_bytes!("../../../fuzz/seeds/kubernetes_events/slices");

    fn empty() -> Objects<EndpointSlice> {
        Objects::from_list(br#"{"metadata":{"resourceVersion":"1"},"items":[]}"#).unwrap()
    }

    fn event(kind: &str, name: &str, version: &str, padding: usize) -> Vec<u8> {
        let metadata = serde_json::json!({ "name": name, "resourceVersion": version });
        let object = serde_json::json!({ "metadata": metadata, "padding": " ".repeat(padding) });
        format!("{}\n", serde_json::json!({ "type": kind, "object": object })).into_bytes()
    }

    proptest! {
        #[test]
        fn damaged_events_keep_their_properties(cut: u8, edits in vec(any::<(Index, u8)>(), 0..4), end: Index) {
            let mut input = SEED.to_vec();
            input[0] = cut;
            for (at, byte) in edits {
                *at.get_mut(&mut input) = byte;
            }
            crate::properties::kubernetes_events(&input);
            crate::properties::kubernetes_events(&input[..end.index(input.len())]);
        }

        #[test]
        fn events_add_up_to_what_a_list_would_give(steps in vec((0..4usize, 0..5u8), 1..40)) {
            let (mut objects, mut names) = (empty(), std::collections::BTreeSet::new());
            for (version, &(kind, name)) in (1..).zip(&steps) {
                let (kind, name) = (["ADDED", "MODIFIED", "DELETED", "BOOKMARK"][kind], name.to_string());
                objects.feed(&event(kind, &name, &format!("{version}"), 0)).unwrap();
                match kind {
                    "DELETED" => _ = names.remove(&name),
                    "BOOKMARK" => {}
                    _ => _ = names.insert(name),
                }
            }
            prop_assert!(objects.by_name.keys().eq(&names));
            prop_assert_eq!(objects.version, steps.len().to_string());
        }
    }

    #[test]
    fn events_give_the_ready_addresses() {
        let mut objects = empty();
        let mut lines = SEED[1..].split_inclusive(|&byte| byte == b'\n');
        let mut addresses_after_next = || {
            objects.feed(lines.next().unwrap()).unwrap();
            let endpoints = objects.values().flat_map(|slice| slice.endpoints.iter().flatten());
            Vec::from_iter(endpoints.flat_map(Endpoint::ready_addresses).map(|ip| ip.to_string()))
        };
        assert_eq!(addresses_after_next(), ["192.0.2.1", "192.0.2.2"]);
        assert_eq!(addresses_after_next(), ["192.0.2.2"]);
        assert!(addresses_after_next().is_empty());
    }

    #[test]
    fn what_is_too_large_is_refused() {
        let is_refused = |result| matches!(result, Err(Failure::TooLarge(_)));
        assert!(is_refused(empty().feed(&vec![b' '; MAX_EVENT_LEN + 1])));
        for (count, padding) in [(9, 1 << 20), (1025, 0)] {
            let mut objects = empty();
            let add = |n: i32| objects.feed(&event("ADDED", &n.to_string(), "2", padding));
            assert!(is_refused((0..count).try_for_each(add)));
        }
    }

    #[test]
    fn a_version_cannot_change_the_next_request() {
        let result = empty().feed(&event("BOOKMARK", "", "1&labelSelector=", 0));
        assert!(matches!(result, Err(Failure::Malformed(_))));
    }
}
