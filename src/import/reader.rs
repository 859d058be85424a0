//! Reads another resolver's file into directives, following its includes within bounds.

use std::collections::HashSet;
use std::fs;
use std::path::{Path, PathBuf};

use super::directive::{Directive, Setting};
use super::{corefile, dnsmasq, unbound};
use crate::config::error::{Location, excerpt};
use crate::config::{text, value};

const MAX_FILES: usize = 256;
const MAX_DEPTH: usize = 16;
const MAX_TOTAL_BYTES: usize = 8 * text::MAX_FILE_BYTES;

/// Whose configuration is being read.
#[derive(Debug, Clone, Copy, PartialEq, clap::ValueEnum, strum::Display)]
pub enum Dialect {
    Unbound,
    #[strum(to_string = "dnsmasq")]
    Dnsmasq,
    #[value(alias = "corefile")]
    #[strum(to_string = "CoreDNS")]
    Coredns,
}

/// The files that a directive includes.
enum Include<'a> {
    Pattern(&'a str),
    File(&'a str),
    /// With dnsmasq's suffix filters.
    Folder(&'a str, &'a [String]),
}

pub struct Reader {
    dialect: Dialect,
    directives: Vec<Directive>,
    /// The chain of includes being read.
    open: Vec<PathBuf>,
    /// The snippets of a Corefile so far. `import` takes one of these before a file of that name.
    snippets: HashSet<String>,
    files: usize,
    bytes: usize,
}

impl Reader {
    pub fn new(dialect: Dialect) -> Self {
        let (directives, open, snippets) = Default::default();
        Self { dialect, directives, open, snippets, files: 0, bytes: 0 }
    }

    /// Every directive of `text`, with each include replaced by its files' directives.
    pub fn read(mut self, text: &str, file: Option<&Path>) -> Vec<Directive> {
        self.open.extend(file.and_then(|file| file.canonicalize().ok()));
        self.read_lines(text, file);
        self.directives
    }

    fn read_lines(&mut self, text: &str, file: Option<&Path>) {
        for (line, number) in text.lines().zip(1..) {
            // Files that were joined together keep their byte-order marks.
            let line = line.trim_start_matches('\u{feff}').trim();
            let push = |reader: &mut Self, (key, args), failure| {
                reader.directives.push(Directive {
                    order: reader.directives.len(),
                    location: Location { file: file.map(Path::to_owned), line: Some(number) },
                    text: excerpt(&line.replace('\t', " ")),
                    key,
                    args,
                    failure,
                });
            };
            let settings = match self.dialect {
                Dialect::Unbound => unbound::settings(line),
                Dialect::Dnsmasq => dnsmasq::settings(line),
                Dialect::Coredns => corefile::settings(line),
            };
            let settings = settings.unwrap_or_else(|failure| {
                push(self, Setting::default(), Some(failure));
                Vec::new()
            });
            for (key, args) in settings {
                // The first word of a Corefile's line may be a zone or an address.
                let key =
                    if self.dialect == Dialect::Coredns { key } else { value::spelling(&key) };
                self.snippets.extend(corefile::snippet_name(&key).map(str::to_owned));
                let Some(include) = self.include(&key, &args) else {
                    push(self, (key, args), None);
                    continue;
                };
                for failure in self.follow(&include, file) {
                    push(self, Setting::default(), Some(failure));
                }
            }
        }
    }

    fn include<'a>(&self, key: &str, args: &'a [String]) -> Option<Include<'a>> {
        match (self.dialect, key, args) {
            (Dialect::Unbound, "include" | "include-toplevel", [pattern]) => {
                Some(Include::Pattern(pattern))
            }
            (Dialect::Coredns, "import", [pattern]) if !self.snippets.contains(pattern) => {
                Some(Include::Pattern(pattern))
            }
            (Dialect::Dnsmasq, "conf-file" | "servers-file", [file]) => Some(Include::File(file)),
            (Dialect::Dnsmasq, "conf-dir", [folder, filters @ ..]) => {
                Some(Include::Folder(folder, filters))
            }
            _ => None,
        }
    }

    /// Reads the included files, and returns the reason for each that it left out.
    fn follow(&mut self, include: &Include<'_>, from: Option<&Path>) -> Vec<String> {
        let Some(folder) = from.and_then(Path::parent) else {
            return vec!["includes are followed only from a file".to_owned()];
        };
        let paths = match include.paths(folder) {
            Ok(paths) => paths,
            Err(reason) => return vec![reason],
        };
        let mut failures = Vec::new();
        for path in paths {
            if self.files >= MAX_FILES || self.bytes >= MAX_TOTAL_BYTES {
                let (path, mib) = (path.display(), MAX_TOTAL_BYTES >> 20);
                failures.push(format!(
                    "stopped before {path}: the limit is {MAX_FILES} files and {mib} MiB in all"
                ));
                break;
            }
            if let Err(reason) = self.read_file(&path) {
                failures.push(format!("cannot read {}: {reason}", path.display()));
            }
        }
        failures
    }

    fn read_file(&mut self, path: &Path) -> Result<(), String> {
        self.files += 1;
        let real = path.canonicalize().map_err(|error| error.to_string())?;
        // Opening a named pipe would wait for ever.
        if !real.is_file() {
            return Err("not a regular file".to_owned());
        }
        if self.open.contains(&real) {
            return Err("the file includes itself".to_owned());
        }
        if self.open.len() > MAX_DEPTH {
            return Err(format!("includes nest more than {MAX_DEPTH} deep"));
        }
        let text = text::read(path).map_err(|error| error.to_string())?;
        self.bytes += text.len();
        self.open.push(real);
        self.read_lines(&text, Some(path));
        self.open.pop();
        Ok(())
    }
}

impl Include<'_> {
    /// In alphabetical order. A relative path starts at `folder`.
    fn paths(&self, folder: &Path) -> Result<Vec<PathBuf>, String> {
        match *self {
            Self::Pattern(pattern) if pattern.contains(['*', '?', '[']) => matches(pattern, folder),
            Self::Pattern(file) | Self::File(file) => Ok(vec![folder.join(file)]),
            Self::Folder(name, filters) => {
                let entries = fs::read_dir(folder.join(name)).map_err(|error| error.to_string())?;
                let wanted = entries.flatten().filter(|entry| {
                    dnsmasq::reads_file(&entry.file_name().to_string_lossy(), filters)
                });
                let paths = wanted.map(|entry| entry.path());
                let mut paths: Vec<_> = paths.filter(|path| !path.is_dir()).collect();
                paths.sort();
                Ok(paths)
            }
        }
    }
}

fn matches(pattern: &str, folder: &Path) -> Result<Vec<PathBuf>, String> {
    // As in glob(3), `**` does not descend, and `*` leaves hidden files out.
    let mut pattern = pattern.to_owned();
    while pattern.contains("**") {
        pattern = pattern.replace("**", "*");
    }
    let options =
        glob::MatchOptions { require_literal_leading_dot: true, ..glob::MatchOptions::new() };
    let pattern = Path::new(&glob::Pattern::escape(&folder.to_string_lossy())).join(pattern);
    let found =
        glob::glob_with(&pattern.to_string_lossy(), options).map_err(|error| error.to_string())?;
    let paths: Result<Vec<_>, _> = found.take(MAX_FILES + 1).collect();
    match paths.map_err(|error| error.to_string())? {
        paths if paths.is_empty() => Err("no file matches".to_owned()),
        paths => Ok(paths),
    }
}
