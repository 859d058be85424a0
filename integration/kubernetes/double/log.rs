//! What the double knows: every change so far, as in etcd. A change's version is its position.

use std::collections::BTreeMap;
use std::time::Instant;

use serde_json::Value;

use crate::kubernetes::objects::{SERVICE_NAME_LABEL, collection, name};

#[derive(Default)]
pub struct Log {
    pub changes: Vec<(Instant, Change)>,
    pub retry_after: Option<u64>,
    pub requests: Vec<(Instant, String)>,
}

pub enum Change {
    /// The type of the event, and its object.
    Object(&'static str, Value),
    /// A service, and a line for its watches.
    Line(String, String),
    /// The server ends every watch.
    End,
}

impl Log {
    pub fn push(&mut self, mut change: Change) {
        if let Change::Object(_, object) = &mut change {
            object["metadata"]["resourceVersion"] = (self.version() + 1).to_string().into();
        }
        self.changes.push((Instant::now(), change));
    }

    pub fn version(&self) -> usize {
        self.changes.len()
    }

    /// The objects as they are, or as they were at some time.
    pub fn objects(&self, at: Option<Instant>) -> Vec<&Value> {
        let mut objects = BTreeMap::new();
        for (_, change) in self.changes.iter().filter(|(made, _)| at.is_none_or(|at| *made <= at)) {
            match change {
                Change::Object("DELETED", object) => {
                    objects.remove(&(collection(object), name(object)))
                }
                Change::Object(_, object) => {
                    objects.insert((collection(object), name(object)), object)
                }
                _ => None,
            };
        }
        objects.into_values().collect()
    }
}

/// The service that a Service or an EndpointSlice is about.
pub fn service_of(object: &Value) -> &str {
    object["metadata"]["labels"][SERVICE_NAME_LABEL].as_str().unwrap_or(name(object))
}
