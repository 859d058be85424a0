//! A file as tables of known keys, each of which remembers its line.

use std::io;
use std::path::{self, Path, PathBuf};

use toml::de::{DeTable, DeValue};

use super::error::{Error, Location, excerpt};
use super::keys::{Key, Scope, Spec, ZONE};
use super::value::{Value, spelling};
use super::{DEFAULT_FILE, Host, text};

/// The text of a configuration, and all else that its meaning depends on.
pub struct Source<'a> {
    text: String,
    file: Option<PathBuf>,
    /// Where relative paths start.
    pub folder: PathBuf,
    pub host: &'a Host,
}

impl<'a> Source<'a> {
    pub fn new(text: &str, host: &'a Host) -> Self {
        Self { text: text::normalize(text), file: None, folder: PathBuf::new(), host }
    }

    /// Reads `named`, or else the default file, which alone may be missing.
    pub fn open(named: Option<&Path>, host: &'a Host) -> Result<Self, Error> {
        let path = named.unwrap_or(Path::new(DEFAULT_FILE));
        match text::read(path).and_then(|text| Ok((text, path::absolute(path)?))) {
            Ok((text, mut folder)) => {
                folder.pop();
                let file = Some(path.to_owned());
                Ok(Self { text, file, folder, host })
            }
            Err(cause) if named.is_none() && cause.kind() == io::ErrorKind::NotFound => {
                Ok(Self::new("", host))
            }
            Err(cause) => Err(Error::Read { path: path.to_owned(), cause }),
        }
    }

    pub fn parse(&self) -> Result<DeTable<'_>, Error> {
        match DeTable::parse(&self.text) {
            Ok(table) => Ok(table.into_inner()),
            Err(error) => Err(self.syntax_error(&error)),
        }
    }

    /// The path under a top-level key, even if other lines are not TOML.
    pub fn salvage_path(&self, key: &str) -> Option<PathBuf> {
        let lines = self.text.lines();
        let top_lines = lines.take_while(|line| !line.trim_start().starts_with("[["));
        [self.text.as_str()].into_iter().chain(top_lines).find_map(|text| {
            let table = DeTable::parse(text).ok()?.into_inner();
            let (_, toml) = table.iter().find(|(name, _)| spelling(name.get_ref()) == key)?;
            Value { key, toml: toml.get_ref(), source: self }.path().ok()
        })
    }

    fn location(&self, offset: Option<usize>) -> Location {
        let newlines = |end| self.text.bytes().take(end).filter(|&b| b == b'\n').count();
        Location { file: self.file.clone(), line: offset.map(|offset| newlines(offset) + 1) }
    }

    fn syntax_error(&self, error: &toml::de::Error) -> Error {
        let location = self.location(error.span().map(|span| span.start));
        let line = location.line.and_then(|line| self.text.lines().nth(line - 1));
        let line = line.unwrap_or_default();
        let mut reason = error.message().to_owned();
        if !line.trim().is_empty() {
            let shown = excerpt(&line.trim().replace('\t', " "));
            reason = format!("{reason}, in `{shown}`");
        }
        // Curly quotes and odd spaces, pasted from a page, look just like the real thing.
        let code = line.split('#').next().unwrap_or(line);
        if let Some(odd) = code.chars().find(|c| !c.is_ascii()) {
            let odd = u32::from(odd);
            reason = format!(
                "{reason}; the line has U+{odd:04X}, and TOML needs plain quotes and spaces"
            );
        }
        Error::Syntax { location, reason }
    }
}

/// The top level or one `[[zone]]`, in which every key is known and given once.
pub struct Table<'a> {
    source: &'a Source<'a>,
    /// Of the `[[zone]]` header.
    offset: Option<usize>,
    entries: Vec<Entry<'a>>,
}

struct Entry<'a> {
    spec: Spec,
    spelling: String,
    offset: usize,
    toml: &'a DeValue<'a>,
}

impl<'a> Table<'a> {
    pub fn top(source: &'a Source<'a>, toml: &'a DeTable<'a>) -> Result<Self, Error> {
        Self::new(source, toml, Scope::Top, None)
    }

    pub fn zones(&self) -> Result<Vec<Self>, Error> {
        let Some(entry) = self.entry(ZONE) else {
            return Ok(Vec::new());
        };
        let zone = |toml: &'a DeValue<'a>, offset| match toml.as_table() {
            Some(table) => Self::new(self.source, table, Scope::Zone, Some(offset)),
            None => Err(self.error(ZONE, "expected [[zone]], then name and upstreams below it")),
        };
        match entry.toml.as_array() {
            Some(items) => {
                items.iter().map(|item| zone(item.get_ref(), item.span().start)).collect()
            }
            None => Ok(vec![zone(entry.toml, entry.offset)?]),
        }
    }

    pub fn has(&self, key: &str) -> bool {
        self.entry(key).is_some()
    }

    /// Reads the value of `key`, if it is given.
    pub fn read<T>(
        &self,
        key: &str,
        read: impl FnOnce(Value<'_>) -> Result<T, String>,
    ) -> Result<Option<T>, Error> {
        let value = self.entry(key).map(|entry| Value {
            key: &entry.spelling,
            toml: entry.toml,
            source: self.source,
        });
        value.map(read).transpose().map_err(|reason| self.error(key, reason))
    }

    /// Sets the part of `target` that `key` stands for, if it is given.
    pub fn apply<T>(&self, key: &Key<T>, target: &mut T) -> Result<(), Error> {
        self.read(key.spec.name, |value| (key.read)(target, value)).map(drop)
    }

    /// An error at the line of `key` or, if it is not given, at the table's.
    pub fn error(&self, key: &str, reason: impl Into<String>) -> Error {
        match self.entry(key) {
            Some(entry) => self.error_at(Some(entry.offset), &entry.spelling, reason.into()),
            None => self.error_at(self.offset, key, reason.into()),
        }
    }

    fn new(
        source: &'a Source<'a>,
        toml: &'a DeTable<'a>,
        scope: Scope,
        offset: Option<usize>,
    ) -> Result<Self, Error> {
        let mut table = Self { source, offset, entries: Vec::new() };
        let mut pairs: Vec<_> = toml.iter().collect();
        pairs.sort_by_key(|(key, _)| key.span().start);
        for (key, value) in pairs {
            let (spelling, offset) = (spelling(key.get_ref()), key.span().start);
            let toml = value.get_ref();
            let fault = |reason| table.error_at(Some(offset), key.get_ref(), reason);
            let spec =
                scope.find(&spelling).ok_or_else(|| fault(unknown(&spelling, toml, scope)))?;
            if let Some(first) = table.entry(spec.name) {
                let location = source.location(Some(first.offset));
                return Err(fault(format!("already set, as {} at {location}", first.spelling)));
            }
            table.entries.push(Entry { spec, spelling, offset, toml });
        }
        for Entry { spec, .. } in &table.entries {
            if let Some(missing) = spec.needs.filter(|other| !table.has(other)) {
                return Err(table.error(spec.name, format!("needs {missing} as well")));
            }
        }
        Ok(table)
    }

    fn entry(&self, key: &str) -> Option<&Entry<'a>> {
        self.entries.iter().find(|entry| entry.spec.name == key)
    }

    fn error_at(&self, offset: Option<usize>, key: &str, reason: String) -> Error {
        Error::Setting { location: self.source.location(offset), key: excerpt(key), reason }
    }
}

/// Why `key` does not belong in `scope`, and what may have been meant.
fn unknown(key: &str, value: &DeValue<'_>, scope: Scope) -> String {
    let (other, move_it) = match scope {
        Scope::Top => (Scope::Zone, "a zone key: move it below a [[zone]] line"),
        Scope::Zone => (Scope::Top, "a server key: move it above the first [[zone]] line"),
    };
    if other.find(key).is_some() {
        return format!("this is {move_it}");
    }
    let key = excerpt(key);
    let known = scope.keys().chain(other.keys()).flat_map(Spec::spellings);
    let scored = known.map(|name| (likeness(&key, name), name));
    let best = scored.reduce(|best, next| if next.0 > best.0 { next } else { best });
    match best.filter(|&(likeness, _)| likeness >= 0.6) {
        Some((_, name)) if scope.find(name).is_some() => {
            format!("unknown key; did you mean {name}?")
        }
        Some((_, name)) => format!("unknown key; did you mean {name}? That is {move_it}"),
        None if value.is_table() => "unknown table; the only one is [[zone]]".to_owned(),
        None => "unknown key".to_owned(),
    }
}

/// From 0 to 1. Edit distance finds slips of the finger, and shared letter pairs find missing words.
fn likeness(written: &str, known: &str) -> f64 {
    if known.ends_with(&format!("-{written}")) && written.contains('-') {
        return 1.0;
    }
    let by_edits = strsim::normalized_damerau_levenshtein(written, known);
    by_edits.max(strsim::sorensen_dice(written, known))
}
