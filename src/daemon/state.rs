//! The state file: loaded at start, and replaced whole every minute and at exit.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::ensure;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tracing::{debug, info, warn};

use crate::admin::Event;
use crate::cache::snapshot::{self, Stamp};
use crate::counters::Tally;
use crate::resolve::Resolver;

const SAVE_INTERVAL: Duration = Duration::from_secs(60);
/// Between saves that flushes ask for.
const SAVE_PAUSE: Duration = Duration::from_secs(1);

pub struct StateFile {
    path: PathBuf,
    resolver: Arc<Resolver>,
    /// Each zone's count of changes at the last save. Held for the length of a save.
    saved: Mutex<Vec<u64>>,
    wanted: Notify,
    events: Arc<Tally<Event>>,
}

impl StateFile {
    /// Fills the cache from the file. One that cannot be used is set aside: the host needs its
    /// resolver more than its old answers.
    pub fn open(
        path: &Path,
        resolver: &Arc<Resolver>,
        events: &Arc<Tally<Event>>,
    ) -> anyhow::Result<Arc<Self>> {
        ensure!(
            !path.exists() || path.is_file(),
            "state-file {} is not a regular file",
            path.display()
        );
        let state = Self {
            // A link stays a link, and its target is what is replaced.
            path: path.canonicalize().unwrap_or_else(|_| path.to_owned()),
            resolver: resolver.clone(),
            saved: Mutex::new(changes(resolver)),
            wanted: Notify::new(),
            events: events.clone(),
        };
        let file = File::open(path).map_err(snapshot::Error::Io);
        match file.and_then(|file| resolver.restore(file, state.stamp())) {
            Ok(snapshot::Loaded { entries, expired, rerouted }) => {
                info!(file = %path.display(), entries, expired, rerouted, "loaded the snapshot");
            }
            Err(snapshot::Error::Io(error)) if error.kind() == io::ErrorKind::NotFound => {}
            Err(error) => state.set_aside(&error),
        }
        Ok(Arc::new(state))
    }

    pub async fn save_regularly(self: Arc<Self>) {
        loop {
            tokio::time::timeout(SAVE_INTERVAL - SAVE_PAUSE, self.wanted.notified()).await.ok();
            if *self.saved.lock() != changes(&self.resolver) {
                let state = self.clone();
                tokio::task::spawn_blocking(move || state.save()).await.ok();
            }
            tokio::time::sleep(SAVE_PAUSE).await;
        }
    }

    pub fn save_soon(&self) {
        self.wanted.notify_one();
    }

    pub fn save(&self) {
        let mut saved = self.saved.lock();
        let (changes, draft) = (changes(&self.resolver), self.path.with_added_extension("tmp"));
        match self.replace_by_way_of(&draft) {
            Ok(entries) => {
                *saved = changes;
                self.events.count(Event::Saved);
                debug!(file = %self.path.display(), entries, "saved the snapshot");
            }
            Err(error) => {
                fs::remove_file(&draft).ok();
                self.events.count(Event::SaveFailed);
                warn!(file = %self.path.display(), %error, "cannot save the snapshot; the last good one stays");
            }
        }
    }

    fn replace_by_way_of(&self, draft: &Path) -> io::Result<usize> {
        let folder = self
            .path
            .parent()
            .filter(|folder| !folder.as_os_str().is_empty())
            .unwrap_or(Path::new("."));
        fs::create_dir_all(folder)?;
        // A draft left by a crash may have another mode, or be a link.
        fs::remove_file(draft).ok();
        let mut file = File::options().write(true).create_new(true).mode(0o600).open(draft)?;
        let entries = self.resolver.save(&mut file, self.stamp())?;
        file.sync_all()?;
        fs::rename(draft, &self.path)?;
        File::open(folder)?.sync_all()?;
        Ok(entries)
    }

    fn set_aside(&self, error: &snapshot::Error) {
        let aside = match error {
            snapshot::Error::Newer(version) => {
                self.path.with_added_extension(format!("v{version}"))
            }
            _ => self.path.with_added_extension("bad"),
        };
        let outcome = match fs::rename(&self.path, &aside) {
            Ok(()) => format!("it is set aside as {}", aside.display()),
            Err(error) => format!("nor can it be set aside: {error}"),
        };
        warn!(file = %self.path.display(), "cannot load the snapshot, since {error}; {outcome}");
    }

    fn stamp(&self) -> Stamp {
        Stamp::of_host(self.resolver.clock.now())
    }
}

fn changes(resolver: &Resolver) -> Vec<u64> {
    resolver.routes().zones().iter().map(|zone| zone.store.changes()).collect()
}
