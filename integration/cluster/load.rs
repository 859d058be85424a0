//! Counting the DNS queries that reach the agent, from its own log.

use std::time::{Duration, Instant};

use super::node::Node;
use crate::support::*;

const LOGGED: &str = "request served from client";

/// The names that the agent was asked for while something ran.
pub struct Load {
    names: Vec<String>,
    pub took: Duration,
}

impl Load {
    pub fn during(agent: &Node, run: impl FnOnce()) -> Self {
        let (before, began) = (logged_names(agent).len(), Instant::now());
        run();
        let took = began.elapsed();
        Self { names: logged_names(agent).split_off(before), took }
    }

    /// How many of the queries were for none of `names`, and so were not the clients' own.
    pub fn beyond(&self, names: &[&str]) -> usize {
        self.names.iter().filter(|name| !names.contains(&name.as_str())).count()
    }

    pub fn total(&self) -> usize {
        self.names.len()
    }
}

/// The agent logs a query after it replies. So it is asked for a marker, and the log is read once
/// that shows.
fn logged_names(agent: &Node) -> Vec<String> {
    let marker = format!("marker-{}.node.consul", rand::random::<u32>());
    agent.ask(&marker, A);
    let log = wait_for("the agent logs the marker", || {
        Some(agent.process().stdout()).filter(|log| log.contains(&marker))
    });
    let lines = log.lines().filter(|line| line.contains(LOGGED) && !line.contains("=marker-"));
    let names = lines.filter_map(|line| line.split_once(" name=")?.1.split_once(". "));
    names.map(|(name, _)| name.to_owned()).collect()
}
