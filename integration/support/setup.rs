//! A configuration for the binary, in a folder of its own.

use std::fs;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::Command;
use std::sync::Arc;

use tempfile::TempDir;
use toml::{Table, Value};

use super::certificates::TRUSTED;
use super::client::{Endpoint, Listeners, Transport};
use super::namespace::Namespace;
use super::ports::free_addr;
use super::process::tool;

pub const BINARY: &str = env!("CARGO_BIN_EXE_holdfast");

/// It listens on every transport, and its folder holds the [`TRUSTED`] certificates.
/// Clones share the folder and the ports.
#[derive(Clone)]
pub struct Setup {
    pub listeners: Listeners,
    pub metrics: SocketAddr,
    folder: Arc<TempDir>,
    keys: Table,
    zones: Vec<Table>,
}

impl Setup {
    /// There is always a zone `.`, so that nothing reaches the machine's nameservers.
    pub fn forwarding_to(upstream: impl Into<Endpoint>) -> Self {
        let (listeners, metrics) = (Listeners::free(), free_addr());
        let Listeners { dns, tls, https } = listeners;
        let keys = table(&format!(
            "listen = ['{dns}']
             listen-tls = ['{tls}']
             listen-https = ['{https}']
             tls-cert = 'cert.pem'
             tls-key = 'key.pem'
             metrics-listen = '{metrics}'
             control-socket = 'control.sock'
             threads = 2"
        ));
        let folder = Arc::new(TempDir::new().unwrap());
        TRUSTED.write_to(folder.path());
        Self { listeners, metrics, folder, keys, zones: Vec::new() }.zone(".", upstream, "")
    }

    /// For a test in which no name belongs to the zone `.`.
    pub fn new() -> Self {
        Self::forwarding_to(free_addr())
    }

    /// Adds or replaces top-level keys, given as TOML.
    pub fn with(mut self, keys: &str) -> Self {
        self.keys.extend(table(keys));
        self
    }

    /// Adds or replaces a zone.
    pub fn zone(mut self, name: &str, upstream: impl Into<Endpoint>, keys: &str) -> Self {
        let upstream = upstream.into();
        let mut zone = table(&format!("name = '{name}'\nupstreams = ['{upstream}']"));
        if Transport::ENCRYPTED.contains(&upstream.transport) {
            zone.insert("tls-ca".into(), "ca.pem".into());
        }
        zone.extend(table(keys));
        self.zones.retain(|other| other["name"] != zone["name"]);
        self.zones.push(zone);
        self
    }

    /// Ends the warning that Consul's names go to the zone `.`.
    pub fn without_consul(self) -> Self {
        self.with("local-domains = 'consul'")
    }

    /// Adds a zone that `keys` give records or a file.
    pub fn local_zone(mut self, name: &str, keys: &str) -> Self {
        self.zones.push(table(&format!("name = '{name}'\n{keys}")));
        self
    }

    /// Removes the zone `.`, which is safe only where the machine's nameservers are out of reach.
    pub fn following_resolv_conf(mut self, namespace: &Namespace) -> Self {
        namespace.empty("/run");
        self.zones.retain(|zone| zone["name"].as_str() != Some("."));
        self
    }

    /// Adds the discovery zone `consul`.
    pub fn consul(self, upstream: impl Into<Endpoint>, keys: &str) -> Self {
        self.zone("consul", upstream, &format!("discovery = true\n{keys}"))
    }

    /// Where a relative path of the configuration leads.
    pub fn path(&self, file: &str) -> PathBuf {
        self.folder.path().join(file)
    }

    pub fn config_file(&self) -> PathBuf {
        self.path("holdfast.toml")
    }

    pub fn write(&self) {
        let mut document = self.keys.clone();
        document.insert("zone".into(), Value::from(self.zones.clone()));
        fs::write(self.config_file(), document.to_string()).unwrap();
    }

    /// Writes the file, and gives the command that runs the resolver on it.
    pub fn command(&self) -> Command {
        self.write();
        let mut command = Command::new(BINARY);
        command.arg("--config").arg(self.config_file());
        command
    }

    /// The same through a program that execs it, such as `prlimit --nofile=64`.
    pub fn command_under(&self, wrapper: &str) -> Command {
        let (mut words, inner) = (wrapper.split(' '), self.command());
        let mut command = tool(words.next().unwrap());
        command.args(words).arg(inner.get_program()).args(inner.get_args());
        command
    }
}

fn table(toml: &str) -> Table {
    toml.parse().unwrap()
}
