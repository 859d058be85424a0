//! The thread that notices changes to resolv.conf and the hosts files, and loads them.
//!
//! It looks at the files' metadata once a second, and sleeps for good if there are none to follow.
//! It is a thread of its own because a file may be large, or on a file system that hangs.

use std::io;
use std::sync::Arc;
use std::thread::{self, Thread};
use std::time::Duration;

use tokio::runtime::Handle;

use super::follower::Follower;

const INTERVAL: Duration = Duration::from_secs(1);
/// A file that has changed is read once it has stayed the same for this long, so that one which is
/// being rewritten in place is not read half-way.
const QUIET: Duration = Duration::from_millis(100);
/// A file that never stays the same is read after this many tries.
const MAX_QUIET_WAITS: usize = 4;

pub struct FileThread(Thread);

impl FileThread {
    pub fn start(follower: Arc<Follower>) -> io::Result<Self> {
        let runtime = Handle::current();
        let thread = thread::Builder::new().name("files".to_owned()).spawn(move || {
            // A new zone starts tasks on the main thread's runtime.
            let _entered = runtime.enter();
            follow(&follower)
        })?;
        Ok(Self(thread.thread().clone()))
    }

    /// Tells the thread that a reload may have changed which files there are.
    pub fn wake(&self) {
        self.0.unpark();
    }
}

fn follow(follower: &Follower) -> ! {
    let mut loaded = None;
    loop {
        let mut versions = follower.file_versions();
        if loaded.as_ref() != Some(&versions) {
            for _ in 0..MAX_QUIET_WAITS {
                thread::sleep(QUIET);
                if std::mem::replace(&mut versions, follower.file_versions()) == versions {
                    break;
                }
            }
            follower.read_files();
        }
        match versions.files {
            Some(_) => thread::park_timeout(INTERVAL),
            None => thread::park(),
        }
        loaded = Some(versions);
    }
}
