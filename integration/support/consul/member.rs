//! What a test registers with the double.

use std::net::Ipv6Addr;

/// One member of a service.
#[derive(Debug, Clone)]
pub struct Member {
    pub node: String,
    /// An IP address, or the host name of an external service.
    pub address: String,
    /// The node's `lan_ipv6` tagged address.
    pub lan_ipv6: Option<Ipv6Addr>,
    pub port: u16,
    pub tags: Vec<String>,
    pub passing: bool,
    pub weight: u16,
}

impl Member {
    pub fn new(node: impl ToString, address: impl ToString) -> Self {
        let (node, address) = (node.to_string(), address.to_string());
        Self {
            node,
            address,
            lan_ipv6: None,
            port: 8080,
            tags: Vec::new(),
            passing: true,
            weight: 1,
        }
    }
}
