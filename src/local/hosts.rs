//! All the hosts files: which they are, loading those that changed, and answering from them.

use std::net::{IpAddr, Ipv6Addr};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fs, io};

use smallvec::SmallVec;

use super::answer::{self, Answer, Source, address_type};
use super::file_version::FileVersion;
use super::hosts_table::{HostsTable, MAX_ADDRESSES, Row};
use crate::cache::{EntryRef, Kind};
use crate::config::text;
use crate::wire::{Name, NameRef, RecordsBuilder, Role, Type};

/// Short, so that a client's own cache soon follows an edit.
const TTL: u32 = 10;
const MAX_FILES: usize = 256;
/// Of all the files together.
const MAX_BYTES: usize = 128 << 20;
/// The most bad lines of one file that get a warning each.
const MAX_NAMED_LINES: usize = 10;

#[derive(Default)]
pub struct Hosts {
    /// The files and folders of `hosts-file`.
    configured: Vec<PathBuf>,
    /// From `hosts-domain`.
    domain: Option<Name>,
    files: Vec<HostsFile>,
}

#[derive(Clone)]
pub struct HostsFile {
    pub path: PathBuf,
    pub table: Arc<HostsTable>,
    /// Why the file or some of its lines were not loaded.
    pub problems: Vec<String>,
    /// As it was just before it was read. Absent if a limit kept it from being read.
    version: Option<FileVersion>,
}

impl Hosts {
    /// Reads the files that `configured` stands for, except those that `old` has unchanged.
    /// Other programs write these files, so nothing in them is an error.
    pub fn load(configured: &[PathBuf], domain: Option<Name>, old: &Self) -> Self {
        let mut bytes = 0;
        let files = list(configured).into_iter().enumerate().map(|(index, (path, version))| {
            let old = old.files.iter().find(|old| old.path == path);
            if index == MAX_FILES {
                let limit = format!("there are over {MAX_FILES} hosts files");
                return HostsFile::over_limit(path, &limit, None);
            }
            if bytes + version.size() > MAX_BYTES as u64 {
                let limit = format!("the hosts files come to over {} MiB", MAX_BYTES >> 20);
                return HostsFile::over_limit(path, &limit, old);
            }
            bytes += version.size();
            match old {
                Some(old) if old.version == Some(version) => old.clone(),
                _ => HostsFile::load(path, version, old),
            }
        });
        Self { configured: configured.to_vec(), domain, files: files.collect() }
    }

    /// The same files as they are now, unless none of them has changed.
    pub(super) fn reload(&self) -> Option<Self> {
        let new = Self::load(&self.configured, self.domain.clone(), self);
        let is_same = |(new, old): (&HostsFile, &HostsFile)| {
            (&new.path, new.version) == (&old.path, old.version)
        };
        let is_unchanged =
            new.files.len() == self.files.len() && new.files.iter().zip(&self.files).all(is_same);
        (!is_unchanged).then_some(new)
    }

    /// The files that would be loaded now. When this changes, it is time to load them again.
    pub fn versions(&self) -> Vec<(PathBuf, FileVersion)> {
        list(&self.configured)
    }

    pub fn is_configured(&self) -> bool {
        !self.configured.is_empty()
    }

    pub(super) fn files(&self) -> &[HostsFile] {
        &self.files
    }

    pub(super) fn lookup(&self, name: NameRef<'_>, qtype: Type) -> Option<Answer<'_>> {
        self.forward(name, qtype).or_else(|| self.reverse(name, qtype))
    }

    pub(super) fn has_names_below(&self, name: NameRef<'_>) -> bool {
        self.domain.as_ref().is_some_and(|domain| domain.is_within(name))
            || self.files.iter().any(|file| file.table.has_names_below(name))
    }

    /// Calls `visit` once with each name's addresses of each type, and with each reverse name.
    pub(super) fn for_each<E>(
        &self,
        mut visit: impl FnMut(NameRef<'_>, Answer<'_>) -> Result<(), E>,
    ) -> Result<(), E> {
        for file in &self.files {
            for row in file.table.rows() {
                let reverse = Name::from(&row.address.into());
                let name = file.table.name_of(row);
                let questions =
                    [(name.view(), address_type(row.address)), (reverse.view(), Type::PTR)];
                for (owner, qtype) in questions {
                    let first_row = match qtype {
                        Type::PTR => self.first_row_of(row.address),
                        _ => self
                            .rows_of(owner)
                            .into_iter()
                            .find(|(_, first)| address_type(first.address) == qtype),
                    };
                    if first_row.is_some_and(|(_, first)| std::ptr::eq(first, row)) {
                        self.lookup(owner, qtype).map_or(Ok(()), |answer| visit(owner, answer))?;
                    }
                }
            }
        }
        Ok(())
    }

    fn forward(&self, name: NameRef<'_>, qtype: Type) -> Option<Answer<'_>> {
        let mut rows = self.rows_of(name);
        let &(file, row) = rows.first()?;
        let qtype = if qtype == Type::ANY { address_type(row.address) } else { qtype };
        rows.retain(|(_, row)| address_type(row.address) == qtype);
        let Some(&(file, row)) = rows.first() else {
            return Some(file.answer(row, no_data(name)));
        };
        let mut records = RecordsBuilder::default();
        for (index, &(of_file, row)) in rows.iter().enumerate().take(MAX_ADDRESSES) {
            // One file has no repeats, but an earlier file may have the same address.
            let mut earlier =
                rows[..index].iter().take_while(|(other, _)| !std::ptr::eq(*other, of_file));
            if !earlier.any(|(_, other)| other.address == row.address) {
                answer::push_address(&mut records, name, row.address);
            }
        }
        Some(file.answer(row, answer::entry(Kind::Data, qtype, records, TTL)))
    }

    fn reverse(&self, name: NameRef<'_>, qtype: Type) -> Option<Answer<'_>> {
        let (file, row) = self.first_row_of(reversed_address(name)?)?;
        if !matches!(qtype, Type::PTR | Type::ANY) {
            return Some(file.answer(row, no_data(name)));
        }
        let mut records = RecordsBuilder::default();
        let listed = file.table.name_of(row);
        let long = self.long_name(listed.view());
        records.push(
            Role::Member,
            name,
            Type::PTR,
            long.as_ref().map_or(listed.bytes(), |long| long.bytes()),
        );
        Some(file.answer(row, answer::entry(Kind::Data, Type::PTR, records, TTL)))
    }

    /// In the order of the files, and of their lines.
    fn rows_of(&self, name: NameRef<'_>) -> SmallVec<[(&HostsFile, &Row); 4]> {
        let mut rows = SmallVec::<[_; 4]>::new();
        let short = self.short_name(name);
        for file in &self.files {
            let start = rows.len();
            rows.extend(file.table.rows_of(name.bytes()).map(|row| (file, row)));
            let end = rows.len();
            for row in short.iter().flat_map(|short| file.table.rows_of(short.bytes())) {
                // A line often has both the short name and the long one.
                if !rows[start..end].iter().any(|(_, other)| other.address == row.address) {
                    rows.push((file, row));
                }
            }
            rows[start..].sort_unstable_by_key(|(_, row)| row.line);
        }
        rows
    }

    /// `name` in `hosts-domain`, if it has only one label.
    fn long_name(&self, name: NameRef<'_>) -> Option<Name> {
        let domain = self.domain.as_ref().filter(|_| name.labels().count() == 1)?;
        domain.child(name.labels().next()?)
    }

    /// The first label of `name`, if the rest is `hosts-domain`.
    fn short_name(&self, name: NameRef<'_>) -> Option<Name> {
        self.domain.as_ref().filter(|domain| name.suffixes().nth(1) == Some(domain.view()))?;
        name.suffixes().last()?.child(name.labels().next()?)
    }

    fn first_row_of(&self, address: IpAddr) -> Option<(&HostsFile, &Row)> {
        self.files.iter().find_map(|file| Some((file, file.table.first_row_of(address)?)))
    }
}

impl HostsFile {
    fn load(path: PathBuf, version: FileVersion, old: Option<&Self>) -> Self {
        let (shown, mut problems, mut bad_lines) = (path.display(), Vec::new(), 0);
        let table = match text::read_data(&path, MAX_BYTES) {
            Ok(text) => Arc::new(HostsTable::parse(&text, |line, reason| {
                bad_lines += 1;
                if bad_lines <= MAX_NAMED_LINES {
                    problems.push(format!("{shown}:{line}: line skipped: {reason}"));
                }
            })),
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                problems
                    .push(format!("hosts-file {shown} does not exist; it is loaded when it does"));
                Arc::default()
            }
            Err(error) => {
                problems.push(format!("cannot read hosts-file {shown}: {error}{}", kept(old)));
                old.map(|old| old.table.clone()).unwrap_or_default()
            }
        };
        if bad_lines > MAX_NAMED_LINES {
            problems.push(format!("{shown}: {bad_lines} bad lines were skipped in all"));
        }
        Self { path, table, problems, version: Some(version) }
    }

    fn over_limit(path: PathBuf, limit: &str, old: Option<&Self>) -> Self {
        let problem = format!("hosts-file {} is not loaded: {limit}{}", path.display(), kept(old));
        let table = old.map(|old| old.table.clone()).unwrap_or_default();
        Self { path, table, problems: vec![problem], version: None }
    }

    fn answer(&self, row: &Row, entry: EntryRef) -> Answer<'_> {
        Answer { entry, source: Source::HostsFile { path: &self.path, line: row.line } }
    }
}

/// What a warning adds about a file that could not be loaded again.
fn kept(old: Option<&HostsFile>) -> &'static str {
    let has_names = old.is_some_and(|old| !old.table.rows().is_empty());
    if has_names { "; its last contents stay in force" } else { "" }
}

fn no_data(name: NameRef<'_>) -> EntryRef {
    answer::negative_with_supplied_soa(Kind::NoData, name, TTL)
}

/// The files that `configured` stands for, up to the first that is over the limit.
fn list(configured: &[PathBuf]) -> Vec<(PathBuf, FileVersion)> {
    // What is not a readable folder is taken for a file, and reading that reports any error.
    let files =
        configured.iter().flat_map(|path| files_in(path).unwrap_or_else(|_| vec![path.clone()]));
    let with_version = |path: PathBuf| {
        let version = FileVersion::of(&path);
        (path, version)
    };
    files.take(MAX_FILES + 1).map(with_version).collect()
}

fn files_in(folder: &Path) -> io::Result<Vec<PathBuf>> {
    let entries = fs::read_dir(folder)?.flatten();
    let wanted = entries.filter(|entry| !is_hidden_or_backup(&entry.file_name().to_string_lossy()));
    let files = wanted.map(|entry| entry.path()).filter(|path| path.is_file());
    let mut files: Vec<_> = files.take(MAX_FILES + 1).collect();
    files.sort();
    Ok(files)
}

fn is_hidden_or_backup(name: &str) -> bool {
    const ENDINGS: [&str; 6] = ["~", ".bak", ".swp", ".tmp", ".rpmnew", ".rpmsave"];
    name.starts_with(['.', '#'])
        || name.contains(".dpkg-")
        || ENDINGS.iter().any(|ending| name.ends_with(ending))
}

/// The address whose reverse name is exactly `name`.
fn reversed_address(name: NameRef<'_>) -> Option<IpAddr> {
    if !name.bytes().ends_with(b"\x04arpa\0") {
        return None;
    }
    let labels: SmallVec<[&[u8]; 34]> = name.labels().collect();
    match labels.as_slice() {
        [d, c, b, a, b"in-addr", b"arpa"] => {
            Some(IpAddr::V4(str::from_utf8(&[*a, *b, *c, *d].join(&b'.')).ok()?.parse().ok()?))
        }
        [nibbles @ .., b"ip6", b"arpa"] if nibbles.len() == 32 => {
            let bits = nibbles.iter().rev().try_fold(0, |bits: u128, label| match label {
                [digit] => Some(bits << 4 | u128::from(char::from(*digit).to_digit(16)?)),
                _ => None,
            });
            bits.map(|bits| Ipv6Addr::from(bits).into())
        }
        _ => None,
    }
}
