//! Reads a foreign file into directives, following its includes within bounds.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::{Dialect, dnsmasq, unbound};
use crate::config::error::{Location, excerpt, expected};
use crate::config::{keys, text, units, value};

const MAX_FILES: usize = 256;
const MAX_DEPTH: usize = 16;
const MAX_TOTAL_BYTES: usize = 8 * text::MAX_FILE_BYTES;

/// One setting of the foreign file.
#[derive(Debug)]
pub struct Directive {
    /// Its position among all that were read.
    pub order: usize,
    pub location: Location,
    /// Its line, for the report.
    pub text: String,
    /// In lower case and with hyphens.
    pub key: String,
    pub args: Vec<String>,
    /// Why it could not be read or, for an include, followed.
    pub fault: Option<String>,
}

/// A key and its values, as a dialect finds them in a line.
pub type Setting = (String, Vec<String>);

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
    files: usize,
    bytes: usize,
}

impl Directive {
    /// The only value.
    pub fn arg(&self) -> Result<&str, String> {
        match self.args.as_slice() {
            [only] => Ok(only),
            args => Err(expected("one value", &args.join(" "))),
        }
    }

    pub fn flag(&self) -> Result<bool, String> {
        let arg = self.arg()?;
        value::flag(arg).ok_or_else(|| expected("yes or no", arg))
    }

    pub fn number(&self) -> Result<u32, String> {
        let arg = self.arg()?;
        arg.parse().map_err(|_| expected("a whole number", arg))
    }

    /// A number of seconds, as one of our durations.
    pub fn seconds(&self) -> Result<toml::Value, String> {
        Ok(units::show_duration(Duration::from_secs(self.number()?.into())).into())
    }

    /// Like [`Self::seconds`], for the limits on stale data in which 0 means none.
    pub fn stale_window(&self) -> Result<toml::Value, String> {
        match self.number()? {
            0 => Err(keys::NO_ENDLESS_WINDOW.to_owned()),
            _ => self.seconds(),
        }
    }

    pub fn port(&self) -> Result<u16, String> {
        let arg = self.arg()?;
        let port = arg.parse().ok().filter(|&port| port != 0);
        port.ok_or_else(|| expected("a port from 1 to 65535", arg))
    }
}

impl Reader {
    pub fn new(dialect: Dialect) -> Self {
        Self { dialect, directives: Vec::new(), open: Vec::new(), files: 0, bytes: 0 }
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
            let push = |reader: &mut Self, (key, args), fault| {
                reader.directives.push(Directive {
                    order: reader.directives.len(),
                    location: Location { file: file.map(Path::to_owned), line: Some(number) },
                    text: excerpt(&line.replace('\t', " ")),
                    key,
                    args,
                    fault,
                });
            };
            let settings = match self.dialect {
                Dialect::Unbound => unbound::settings(line),
                Dialect::Dnsmasq => dnsmasq::settings(line),
            };
            let settings = settings.unwrap_or_else(|fault| {
                push(self, Setting::default(), Some(fault));
                Vec::new()
            });
            for (key, args) in settings {
                let key = value::spelling(&key);
                let Some(include) = self.include(&key, &args) else {
                    push(self, (key, args), None);
                    continue;
                };
                for fault in self.follow(&include, file) {
                    push(self, Setting::default(), Some(fault));
                }
            }
        }
    }

    fn include<'a>(&self, key: &str, args: &'a [String]) -> Option<Include<'a>> {
        match (self.dialect, key, args) {
            (Dialect::Unbound, "include" | "include-toplevel", [pattern]) => {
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
        let mut faults = Vec::new();
        for path in paths {
            if self.files >= MAX_FILES || self.bytes >= MAX_TOTAL_BYTES {
                let (path, mib) = (path.display(), MAX_TOTAL_BYTES >> 20);
                faults.push(format!(
                    "stopped before {path}: the limit is {MAX_FILES} files and {mib} MiB in all"
                ));
                break;
            }
            if let Err(reason) = self.read_file(&path) {
                faults.push(format!("cannot read {}: {reason}", path.display()));
            }
        }
        faults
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
