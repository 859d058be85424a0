//! The configuration in force, completed with what has been learned since it was loaded.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::Mutex;
use tokio::sync::watch;
use tokio_util::task::AbortOnDropHandle;
use tracing::{error, info, warn};

use super::channels::{Channels, Reusing};
use super::last_good::LastGood;
use super::lookups;
use super::stub::Stub;
use crate::answer::Resolver;
use crate::config::{self, Config, Found, Host, HostName, nameservers};
use crate::local::{FileVersion, LocalData};
use crate::upstream::Network;

pub struct Follower {
    resolver: Arc<Resolver>,
    network: Network,
    stub: Stub,
    /// Locked while the resolver is being reconfigured, and never while a hosts file is read.
    state: Mutex<State>,
    /// Makes every host name be looked up now, because its answer may have changed.
    recheck: watch::Sender<()>,
    last_good: watch::Sender<LastGood>,
    keeps_nameservers: AtomicBool,
}

struct State {
    /// As it was loaded: without the implied zone `.`, and without the addresses of host names.
    config: Arc<Config>,
    /// How often `config` has been replaced.
    loads: u64,
    local: Arc<LocalData>,
    /// The addresses that this process takes queries on, whatever `config` says by now.
    listeners: Vec<SocketAddr>,
    /// The last that resolv.conf gave. They stay while it gives none.
    nameservers: Vec<SocketAddr>,
    /// What was last said about resolv.conf, so that it is not said again.
    nameserver_warnings: Vec<String>,
    found: BTreeMap<String, Found>,
    lookups: BTreeMap<String, AbortOnDropHandle<()>>,
    channels: Channels,
    /// The resolver lacks a change, because applying it failed.
    is_behind: bool,
}

/// Stays equal for as long as there is nothing new to read.
#[derive(PartialEq)]
pub struct FileVersions {
    loads: u64,
    /// Absent if the configuration has nothing to follow.
    pub files: Option<Vec<(PathBuf, FileVersion)>>,
}

impl Follower {
    /// It has no zones until [`Self::load`].
    pub fn new(
        resolver: Arc<Resolver>,
        network: Network,
        server: &config::Server,
    ) -> anyhow::Result<Arc<Self>> {
        let state = State {
            config: Arc::new(Config::without_zones(server.clone())),
            loads: 0,
            local: Arc::default(),
            listeners: server.listeners().collect(),
            nameservers: Vec::new(),
            nameserver_warnings: Vec::new(),
            found: BTreeMap::new(),
            lookups: BTreeMap::new(),
            channels: Channels::default(),
            is_behind: false,
        };
        let (recheck, last_good, keeps_nameservers) = Default::default();
        let (stub, state) = (Stub::new(resolver.clone())?, Mutex::new(state));
        Ok(Arc::new(Self { resolver, network, stub, state, recheck, last_good, keeps_nameservers }))
    }

    /// Starts from what an earlier process had learned. `listeners` are the sockets that this one
    /// has really got. It must be called before the first [`Self::load`].
    pub fn resume(&self, last_good: LastGood, listeners: impl Iterator<Item = SocketAddr>) {
        let mut state = self.state.lock();
        state.listeners.extend(listeners);
        state.nameservers = last_good.nameservers;
        let found = |(name, addresses)| (name, Found { addresses, error: None });
        state.found = last_good.addresses.into_iter().map(found).collect();
    }

    /// Puts `config` and its `local` data in force, or changes nothing. Returns the warnings about
    /// resolv.conf.
    pub fn load(
        self: &Arc<Self>,
        config: Config,
        local: LocalData,
    ) -> Result<Vec<String>, config::Error> {
        let (config, local, host) = (Arc::new(config), Arc::new(local), Host::detect());
        let mut state = self.state.lock();
        let listed = state.read_nameservers(&config, &host);
        // No channel is reused, so that a reload reads the certificates again.
        state.channels =
            self.configure(&state, &config, &local, &listed.in_use, &Channels::default())?;

        let old = std::mem::replace(&mut state.config, config.clone());
        (state.loads, state.local, state.is_behind) = (state.loads + 1, local, false);
        self.keeps_nameservers.store(listed.are_kept, Relaxed);
        (state.nameservers, state.nameserver_warnings) = (listed.in_use, listed.warnings.clone());

        let hosts: BTreeMap<_, _> =
            config.host_names().map(|host| (host.to_string(), host)).collect();
        state.found.retain(|name, _| hosts.contains_key(name));
        state.lookups.retain(|name, _| hosts.contains_key(name));
        for (name, host) in hosts {
            let found = state.found.entry(name.clone()).or_default().clone();
            state.lookups.entry(name).or_insert_with(|| self.start_lookups(host, found));
        }
        // A refresh that waits for a name of the old settings goes on to wait for the new ones.
        let replaced = Found { addresses: Vec::new(), error: Some("it was reloaded".to_owned()) };
        let waiting = old.host_names().filter(|host| host.is_pending());
        waiting.for_each(|host| host.set_found(replaced.clone()));
        self.publish(&state);
        self.recheck.send_replace(());
        Ok(listed.warnings)
    }

    pub fn last_good(&self) -> watch::Receiver<LastGood> {
        self.last_good.subscribe()
    }

    /// Whether the zone `.` has upstreams that resolv.conf no longer lists.
    pub fn keeps_nameservers(&self) -> bool {
        self.keeps_nameservers.load(Relaxed)
    }

    pub(super) fn file_versions(&self) -> FileVersions {
        let (config, local, loads) = self.loaded();
        let has_files = config.default_zone.is_some() || local.hosts().is_configured();
        let files = has_files.then(|| {
            let lists = config.default_zone.iter().flat_map(|_| nameservers::files(&config.server));
            let lists = lists.map(|path| (path.to_owned(), FileVersion::of(path)));
            lists.chain(local.hosts().versions()).collect()
        });
        FileVersions { loads, files }
    }

    /// Reads resolv.conf and the hosts files that have changed, and puts them in force.
    pub(super) fn read_files(&self) {
        let (config, old, loads) = self.loaded();
        let (local, host) = (old.with_hosts_reloaded(), Host::detect());
        let mut state = self.state.lock();
        if state.loads != loads {
            // A reload came in between, and the caller will see that as another change.
            return;
        }
        let listed = state.read_nameservers(&config, &host);
        let is_new = |warning: &&String| !state.nameserver_warnings.contains(warning);
        listed.warnings.iter().filter(is_new).for_each(|warning| warn!("{warning}"));
        self.keeps_nameservers.store(listed.are_kept, Relaxed);
        state.nameserver_warnings = listed.warnings;

        let has_new_nameservers = listed.in_use != state.nameservers;
        if !has_new_nameservers && local.is_none() {
            return;
        }
        state.nameservers = listed.in_use;
        let has_new_hosts = local.is_some();
        state.local = local.map_or_else(|| old.clone(), Arc::new);
        self.apply(&mut state);
        self.recheck.send_replace(());
        if has_new_nameservers {
            info!(zone = ".", nameservers = ?state.nameservers, "the host's nameservers have changed");
        }
        if has_new_hosts {
            let is_new = |warning: &&String| !old.warnings().any(|known| known == *warning);
            state.local.warnings().filter(is_new).for_each(|warning| warn!("{warning}"));
            info!("loaded the hosts files that have changed");
        }
    }

    fn loaded(&self) -> (Arc<Config>, Arc<LocalData>, u64) {
        let state = self.state.lock();
        (state.config.clone(), state.local.clone(), state.loads)
    }

    fn start_lookups(self: &Arc<Self>, host: &HostName, found: Found) -> AbortOnDropHandle<()> {
        let (follower, host, recheck) = (self.clone(), host.clone(), self.recheck.subscribe());
        AbortOnDropHandle::new(tokio::spawn(async move {
            let lookup = |family| follower.stub.lookup(host.name(), family);
            lookups::follow(found, lookup, |found| follower.report(&host, found), recheck).await
        }))
    }

    /// Takes the result of a lookup. A change is applied off the main thread, since it may have to
    /// wait for a reload.
    async fn report(self: &Arc<Self>, host: &HostName, found: Found) {
        let name = host.to_string();
        let is_known = |state: &State| !state.is_behind && state.found.get(&name) == Some(&found);
        if !self.state.try_lock().is_some_and(|state| is_known(&state)) {
            let follower = self.clone();
            tokio::task::spawn_blocking(move || follower.set_found(&name, found)).await.ok();
        }
    }

    fn set_found(&self, name: &str, found: Found) {
        let mut state = self.state.lock();
        // A reload may have removed the name.
        let Some(known) = state.found.get_mut(name) else { return };
        let old = std::mem::replace(known, found.clone());
        if found.addresses != old.addresses || state.is_behind {
            self.apply(&mut state);
        } else {
            self.publish(&state);
        }
        let Found { addresses, error } = &found;
        match error {
            _ if found == old => {}
            None => info!(host = name, ?addresses, "looked up a host name"),
            Some(_) if old.error.is_some() => {}
            Some(error) if addresses.is_empty() => warn!("cannot look up {name} yet: {error}"),
            Some(error) => warn!("cannot look up {name}: {error}; its last addresses stay in use"),
        }
    }

    /// Gives the resolver what `state` has. A failure is tried again after the next lookup.
    fn apply(&self, state: &mut State) {
        let State { config, local, nameservers, channels, .. } = &*state;
        let result = self.configure(state, config, local, nameservers, channels);
        let was_behind = std::mem::replace(&mut state.is_behind, result.is_err());
        match result {
            Ok(channels) => state.channels = channels,
            Err(_) if was_behind => {}
            Err(error) => error!("cannot change the upstreams, so the old ones stay: {error}"),
        }
        self.publish(state);
    }

    /// Completes `config` with `nameservers` and the addresses of its host names, and puts it in
    /// force. Returns the channels that are then in use.
    fn configure(
        &self,
        state: &State,
        config: &Config,
        local: &Arc<LocalData>,
        nameservers: &[SocketAddr],
        old: &Channels,
    ) -> Result<Channels, config::Error> {
        let (mut config, host) = (config.clone(), Host::detect());
        config.add_default_zone(nameservers);
        for zone in &mut config.zones {
            let addresses = |name: &HostName| {
                state
                    .found
                    .get(&name.to_string())
                    .map(|found| &found.addresses[..])
                    .unwrap_or_default()
            };
            zone.add_named_upstreams(addresses, |addr| !state.is_own(addr, &host));
        }
        let dial = Reusing { network: &self.network, old, new: Default::default() };
        self.resolver.configure_with(&config, local.clone(), &dial)?;
        Ok(dial.new.into_inner())
    }

    /// Tells the users of each host name, and the state file. This must come after the resolver has
    /// the addresses, because it wakes the refreshes that wait for them.
    fn publish(&self, state: &State) {
        for host in state.config.host_names() {
            host.set_found(state.found.get(&host.to_string()).cloned().unwrap_or_default());
        }
        let known = state.found.iter().filter(|(_, found)| !found.addresses.is_empty());
        let new = LastGood {
            nameservers: state.nameservers.clone(),
            addresses: known.map(|(name, found)| (name.clone(), found.addresses.clone())).collect(),
        };
        self.last_good.send_if_modified(|old| std::mem::replace(old, new.clone()) != new);
    }
}

impl State {
    fn read_nameservers(&self, config: &Config, host: &Host) -> nameservers::Nameservers {
        nameservers::choose(config, host, |addr| self.is_own(addr, host), &self.nameservers)
    }

    fn is_own(&self, addr: SocketAddr, host: &Host) -> bool {
        self.listeners.iter().any(|&own| host.reaches(addr, own))
    }
}
