//! Tells whether a file has changed, without reading it.

use std::os::unix::fs::MetadataExt;
use std::path::Path;

/// What a path leads to at one moment. Two versions differ if the file was written, created,
/// removed or replaced, if its permissions changed, or if a symbolic link or a mount now leads
/// elsewhere. inotify would miss the last of these.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct FileVersion(Option<Metadata>);

#[derive(Debug, Clone, Copy, PartialEq)]
struct Metadata {
    device: u64,
    inode: u64,
    size: u64,
    /// The time of the last change to the contents or permissions, which no program can set back.
    changed: (i64, i64),
}

impl FileVersion {
    pub fn of(path: &Path) -> Self {
        Self(path.metadata().ok().map(|file| Metadata {
            device: file.dev(),
            inode: file.ino(),
            size: file.size(),
            changed: (file.ctime(), file.ctime_nsec()),
        }))
    }

    pub(super) fn size(self) -> u64 {
        self.0.map_or(0, |file| file.size)
    }
}
