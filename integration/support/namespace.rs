//! A host of the test's own, with no way to any other.

use std::fs;
use std::path::Path;

use nix::sched::{CloneFlags, unshare};
use tempfile::TempDir;

use super::process::{run_to_end, tool};
use super::runner::skip;

/// Private network and mount namespaces, shared by the test's thread and all that it starts.
pub struct Namespace {
    files: TempDir,
}

impl Namespace {
    /// Only loopback is up, and resolv.conf names 127.0.0.1.
    pub fn enter() -> Self {
        if let Err(error) = unshare(CloneFlags::CLONE_NEWNET | CloneFlags::CLONE_NEWNS) {
            skip(format!("namespaces need root: {error}"));
        }
        // Otherwise the mounts that follow could reach the real host.
        mount(&["--make-rprivate", "/"]);
        let namespace = Self { files: TempDir::new().unwrap() };
        namespace.ip("link set lo up");
        namespace.replace("/etc/resolv.conf", "nameserver 127.0.0.1\n");
        namespace
    }

    /// A folder for the test's own files.
    pub fn folder(&self) -> &Path {
        self.files.path()
    }

    /// Runs `ip`.
    pub fn ip(&self, arguments: &str) {
        run_to_end(tool("ip").args(arguments.split(' '))).success();
    }

    /// Covers an existing file with one that holds `text`.
    pub fn replace(&self, path: &str, text: &str) {
        let cover = self.files.path().join(path.replace('/', "-"));
        fs::write(&cover, text).unwrap();
        mount(&["--bind", cover.to_str().unwrap(), path]);
    }

    /// Covers a folder with an empty one, if it exists.
    pub fn empty(&self, folder: &str) {
        if fs::exists(folder).unwrap() {
            mount(&["-t", "tmpfs", "tmpfs", folder]);
        }
    }
}

fn mount(arguments: &[&str]) {
    run_to_end(tool("mount").arg("--no-mtab").args(arguments)).success();
}
