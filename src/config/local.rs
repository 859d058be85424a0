//! The settings for names that holdfast answers itself. `crate::local` reads the files and records.

use std::path::PathBuf;

use hickory_proto::rr::Name;

use super::error::Location;

/// The server keys for local data.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Local {
    /// Files in the form of `/etc/hosts`, or folders of them.
    pub hosts_files: Vec<PathBuf>,
    /// A name without a dot in the hosts files is also a name in this domain.
    pub hosts_domain: Option<Name>,
    /// Records that override single names, whichever zone those are in.
    pub records: Vec<Line>,
    /// Domains in which a name without local data is denied instead of forwarded.
    pub domains: Vec<Name>,
    /// A type that the hosts files and `records` lack for a name is forwarded.
    pub forward_other_types: bool,
    /// The addresses of a name without a dot are never asked for upstream.
    pub deny_single_labels: bool,
}

/// A `[[zone]]` that has `records` or a `file` instead of upstreams.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct LocalZone {
    /// Lower case and fully qualified.
    pub name: Name,
    /// Empty if there is a `file`.
    pub records: Vec<Line>,
    pub file: Option<PathBuf>,
}

/// One line of a zone file that is written in the configuration itself.
#[derive(Debug, Clone)]
pub struct Line {
    pub text: String,
    pub location: Location,
}

/// Moving a line does not change the settings.
impl PartialEq for Line {
    fn eq(&self, other: &Self) -> bool {
        self.text == other.text
    }
}
