//! The `set` and `zone` steps, which write a configuration file.

use std::collections::BTreeMap;

use anyhow::{Context, Result};

use crate::config::{self, Config};
use crate::testing::world::Network;

#[derive(Default)]
pub struct Settings {
    top: BTreeMap<String, String>,
    zones: BTreeMap<String, String>,
}

impl Settings {
    pub fn set(&mut self, words: &[&str]) -> Result<()> {
        for word in words {
            let (key, value) = word.split_once('=').context("expected KEY=VALUE")?;
            self.top.insert(key.to_owned(), format!("{key} = {value:?}\n"));
        }
        Ok(())
    }

    /// Adds or replaces a zone. `words` are its upstreams and its keys.
    pub fn zone(&mut self, name: &str, words: &[&str], network: &mut Network) {
        let (mut table, mut upstreams) = (format!("[[zone]]\nname = {name:?}\n"), Vec::new());
        for word in words {
            match word.split_once('=') {
                Some(("watch", agent)) => {
                    table += &format!("watch = \"http://{}\"\n", network.address(agent));
                }
                Some((key, value)) => table += &format!("{key} = {value:?}\n"),
                None if *word == "discovery" => table += "discovery = true\n",
                None => upstreams.push(network.address(word).to_string()),
            }
        }
        self.zones.insert(name.to_owned(), format!("{table}upstreams = {upstreams:?}\n"));
    }

    pub fn remove_zone(&mut self, name: &str) -> Result<()> {
        self.zones.remove(name).map(drop).context("there is no such zone")
    }

    pub fn config(&self) -> Result<Config> {
        let file = self.top.values().chain(self.zones.values()).map(String::as_str);
        Ok(config::parse(&String::from_iter(file))?)
    }
}
