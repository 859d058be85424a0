//! What the double knows.

use std::collections::{BTreeMap, HashMap};

use super::member::Member;

#[derive(Default)]
pub struct State {
    pub services: HashMap<String, Service>,
    pub ttl: u32,
    pub servers_down: bool,
    pub hidden: bool,
    pub frozen: bool,
    pub stopped: bool,
    pub requests: Requests,
}

#[derive(Default)]
pub struct Service {
    pub index: u64,
    pub members: BTreeMap<String, Member>,
}

impl State {
    pub fn latest_index(&self) -> u64 {
        self.services.values().map(|service| service.index).max().unwrap_or(1)
    }

    pub fn index(&self, service: &str) -> u64 {
        self.services.get(service).map_or_else(|| self.latest_index(), |service| service.index)
    }

    pub fn members(&self, service: &str, tag: Option<&str>) -> impl Iterator<Item = &Member> {
        let all = self.services.get(service).into_iter().flat_map(|s| s.members.values());
        all.filter(move |m| {
            tag.is_none_or(|tag| m.tags.iter().any(|t| t.eq_ignore_ascii_case(tag)))
        })
    }

    /// The members that a name in `consul.` stands for.
    pub fn named<'a>(&'a self, labels: &[&'a str]) -> Vec<&'a Member> {
        let healthy = |service, tag| self.members(service, tag).filter(|m| m.passing).collect();
        match *labels.strip_suffix(&["dc1"]).unwrap_or(labels) {
            [service, tag, "service"] if service.starts_with('_') && tag.starts_with('_') => {
                healthy(&service[1..], Some(&tag[1..]).filter(|tag| *tag != "tcp"))
            }
            [tag, service, "service"] => healthy(service, Some(tag)),
            [service, "service"] => healthy(service, None),
            [node, "node"] => {
                self.services.values().filter_map(|s| s.members.get(node)).take(1).collect()
            }
            _ => Vec::new(),
        }
    }
}

/// How many requests have reached the agent.
#[derive(Debug, Clone, Copy, Default)]
pub struct Requests {
    pub dns: u64,
    pub http: u64,
}
