//! The upstreams that were learned at run time, in the form that outlasts the process.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};

use serde::{Deserialize, Serialize};

/// It is saved beside the state file, and passed on in a take-over.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct LastGood {
    /// Those of the implied zone `.`.
    pub nameservers: Vec<SocketAddr>,
    /// For each host name of an upstream or a watch.
    pub addresses: BTreeMap<String, Vec<IpAddr>>,
}
