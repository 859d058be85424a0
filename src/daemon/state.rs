//! The state file: loaded at start, and replaced whole every minute and at exit.
//!
//! The upstreams that were learned at run time are in a small file beside it, which is replaced as
//! soon as they change.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::ensure;
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};
use tracing::{debug, info, warn};

use super::follow::LastGood;
use crate::admin::Event;
use crate::answer::Resolver;
use crate::base::counters::Tally;
use crate::cache::state_file::{self, Stamp};
use crate::config::text;

const SAVE_INTERVAL: Duration = Duration::from_secs(60);
/// The least time between two saves, however many flushes ask for one.
const SAVE_PAUSE: Duration = Duration::from_secs(1);

pub struct StateFile {
    path: PathBuf,
    resolver: Arc<Resolver>,
    /// Locked for the length of a save.
    saves: Mutex<Saves>,
    wanted: Notify,
    last_good: watch::Receiver<LastGood>,
    events: Arc<Tally<Event>>,
}

struct Saves {
    /// Each zone's count of changes when the file last matched the cache. Empty if it never has.
    changes: Vec<u64>,
    /// Another daemon may be using the file, so this one must not touch it.
    suspended: bool,
    /// What the file of upstreams has, if that is known.
    upstreams: Option<LastGood>,
}

impl StateFile {
    pub fn open(
        path: &Path,
        resolver: &Arc<Resolver>,
        last_good: watch::Receiver<LastGood>,
        events: &Arc<Tally<Event>>,
    ) -> anyhow::Result<Arc<Self>> {
        ensure!(
            !path.exists() || path.is_file(),
            "state-file {} is not a regular file",
            path.display()
        );
        let state = Self {
            // If the path is a symlink, its target is replaced and the symlink stays.
            path: path.canonicalize().unwrap_or_else(|_| path.to_owned()),
            resolver: resolver.clone(),
            saves: Mutex::new(Saves { changes: Vec::new(), suspended: false, upstreams: None }),
            last_good,
            wanted: Notify::new(),
            events: events.clone(),
        };
        if let Err(error) = state.new_temp_file().and_then(|_| fs::remove_file(state.temp_file())) {
            warn!(file = %path.display(), %error, "cannot write the state file, so a restart will lose the cache");
        }
        Ok(Arc::new(state))
    }

    /// Fills the cache from the file. One that cannot be used is set aside: the host needs its
    /// resolver more than its old answers.
    pub fn load(&self) {
        self.saves.lock().changes = changes(&self.resolver);
        let file = File::open(&self.path).map_err(state_file::Error::Io);
        match file.and_then(|file| self.resolver.restore(file, self.stamp())) {
            Ok(state_file::Loaded { entries, expired, rerouted }) => {
                info!(file = %self.path.display(), entries, expired, rerouted, "loaded the state file");
            }
            Err(state_file::Error::Io(error)) if error.kind() == io::ErrorKind::NotFound => {}
            Err(error) => self.set_aside(&error),
        }
    }

    /// A file that cannot be used is ignored, and replaced by the next save.
    pub fn load_upstreams(&self) -> Option<LastGood> {
        let path = self.upstreams_file();
        let text = text::read_system_file(&path);
        match text.and_then(|text| Ok(serde_json::from_str(&text)?)) {
            Ok(last_good) => return Some(last_good),
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            Err(error) => warn!(file = %path.display(), %error, "cannot load the last upstreams"),
        }
        None
    }

    pub async fn save_upstreams_on_change(self: Arc<Self>) {
        let mut last_good = self.last_good.clone();
        loop {
            last_good.mark_unchanged();
            let state = self.clone();
            let save = move || state.save_upstreams(&mut state.saves.lock());
            tokio::task::spawn_blocking(save).await.ok();
            tokio::time::sleep(SAVE_PAUSE).await;
            last_good.changed().await.ok();
        }
    }

    pub async fn save_regularly(self: Arc<Self>) {
        loop {
            tokio::time::timeout(SAVE_INTERVAL - SAVE_PAUSE, self.wanted.notified()).await.ok();
            let state = self.clone();
            tokio::task::spawn_blocking(move || state.save_if_changed()).await.ok();
            tokio::time::sleep(SAVE_PAUSE).await;
        }
    }

    pub fn save_soon(&self) {
        self.wanted.notify_one();
    }

    /// Waits for a save that is under way. While `suspended`, no other starts.
    pub fn set_suspended(&self, suspended: bool) {
        self.saves.lock().suspended = suspended;
    }

    fn save_if_changed(&self) {
        if self.saves.lock().changes != changes(&self.resolver) {
            self.save();
        }
    }

    pub fn save(&self) {
        let mut saves = self.saves.lock();
        if saves.suspended {
            return;
        }
        self.save_upstreams(&mut saves);
        let changes = changes(&self.resolver);
        match self.replace(&self.path, |file| self.resolver.save(file, self.stamp())) {
            Ok(entries) => {
                saves.changes = changes;
                self.events.count(Event::Saved);
                debug!(file = %self.path.display(), entries, "saved the state file");
            }
            Err(error) => {
                fs::remove_file(self.temp_file()).ok();
                self.events.count(Event::SaveFailed);
                warn!(file = %self.path.display(), %error, "cannot save the state file; the last good one stays");
            }
        }
    }

    /// There is no file while there is nothing to remember.
    fn save_upstreams(&self, saves: &mut Saves) {
        let (last_good, path) = (self.last_good.borrow().clone(), self.upstreams_file());
        if saves.suspended || saves.upstreams.as_ref() == Some(&last_good) {
            return;
        }
        if last_good == LastGood::default() {
            fs::remove_file(&path).ok();
        } else if let Err(error) =
            self.replace(&path, |file| file.write_all(&serde_json::to_vec(&last_good)?))
        {
            fs::remove_file(self.temp_file()).ok();
            return warn!(file = %path.display(), %error, "cannot save the last upstreams");
        }
        saves.upstreams = Some(last_good);
    }

    fn replace<T>(
        &self,
        path: &Path,
        write: impl FnOnce(&mut File) -> io::Result<T>,
    ) -> io::Result<T> {
        let mut file = self.new_temp_file()?;
        let written = write(&mut file)?;
        file.sync_all()?;
        fs::rename(self.temp_file(), path)?;
        File::open(self.folder())?.sync_all()?;
        Ok(written)
    }

    fn upstreams_file(&self) -> PathBuf {
        self.path.with_added_extension("upstreams")
    }

    fn new_temp_file(&self) -> io::Result<File> {
        fs::create_dir_all(self.folder())?;
        // A temporary file left by a crash may have another mode, or be a symlink.
        fs::remove_file(self.temp_file()).ok();
        File::options().write(true).create_new(true).mode(0o600).open(self.temp_file())
    }

    fn temp_file(&self) -> PathBuf {
        self.path.with_added_extension("tmp")
    }

    fn folder(&self) -> &Path {
        self.path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
    }

    fn set_aside(&self, error: &state_file::Error) {
        let aside = match error {
            state_file::Error::Newer(version) => {
                self.path.with_added_extension(format!("v{version}"))
            }
            _ => self.path.with_added_extension("bad"),
        };
        let outcome = match fs::rename(&self.path, &aside) {
            Ok(()) => format!("it is set aside as {}", aside.display()),
            Err(error) => format!("nor can it be set aside: {error}"),
        };
        warn!(file = %self.path.display(), "cannot load the state file, since {error}; {outcome}");
    }

    fn stamp(&self) -> Stamp {
        Stamp::of_host(self.resolver.clock.now())
    }
}

fn changes(resolver: &Resolver) -> Vec<u64> {
    resolver.routes().zones().iter().map(|zone| zone.store.changes()).collect()
}
