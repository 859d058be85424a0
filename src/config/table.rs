//! The top level and the `[[zone]]` tables of a file. Each key is checked against the known ones,
//! and keeps its line for error messages.

use std::path::PathBuf;

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::document::Source;
use super::error::{Error, Location, excerpt};
use super::keys::{Key, Scope, Spec, ZONE};
use super::value::{Value, spelling};

/// The top level or one `[[zone]]`, in which every key is known and given once.
pub struct Table<'a> {
    source: &'a Source<'a>,
    /// Where in the text the `[[zone]]` header is. The top level has none.
    offset: Option<usize>,
    settings: Vec<Setting<'a>>,
}

struct Setting<'a> {
    spec: Spec,
    spelling: String,
    offset: usize,
    toml: &'a Spanned<DeValue<'a>>,
}

impl<'a> Table<'a> {
    pub fn top(source: &'a Source<'a>, toml: &'a DeTable<'a>) -> Result<Self, Error> {
        Self::new(source, toml, Scope::Top, None)
    }

    pub fn zones(&self) -> Result<Vec<Self>, Error> {
        let Some(setting) = self.setting(ZONE) else {
            return Ok(Vec::new());
        };
        let zone = |toml: &'a DeValue<'a>, offset| match toml.as_table() {
            Some(table) => Self::new(self.source, table, Scope::Zone, Some(offset)),
            None => Err(self.error(ZONE, "expected [[zone]], then name and upstreams below it")),
        };
        match setting.toml.get_ref().as_array() {
            Some(items) => {
                items.iter().map(|item| zone(item.get_ref(), item.span().start)).collect()
            }
            None => Ok(vec![zone(setting.toml.get_ref(), setting.offset)?]),
        }
    }

    pub fn has(&self, key: &str) -> bool {
        self.setting(key).is_some()
    }

    /// The keys that are given, in the order of the file.
    pub fn keys(&self) -> impl Iterator<Item = &'static str> {
        self.settings.iter().map(|setting| setting.spec.name)
    }

    /// Reads the value of `key`, if it is given.
    pub fn read<T>(
        &self,
        key: &str,
        read: impl FnOnce(Value<'_>) -> Result<T, String>,
    ) -> Result<Option<T>, Error> {
        let value = self.setting(key).map(|setting| Value {
            key: &setting.spelling,
            toml: setting.toml,
            source: self.source,
        });
        value.map(read).transpose().map_err(|reason| self.error(key, reason))
    }

    /// Sets the part of `target` that `key` stands for, if it is given.
    pub fn apply<T>(&self, key: &Key<T>, target: &mut T) -> Result<(), Error> {
        self.read(key.spec.name, |value| (key.read)(target, value)).map(drop)
    }

    /// The line of `key` or, if it is not given, the table's.
    pub fn location(&self, key: &str) -> Location {
        self.source.location(self.setting(key).map(|setting| setting.offset).or(self.offset))
    }

    /// An error at the line of `key` or, if it is not given, at the table's.
    pub fn error(&self, key: &str, reason: impl Into<String>) -> Error {
        match self.setting(key) {
            Some(setting) => self.error_at(Some(setting.offset), &setting.spelling, reason.into()),
            None => self.error_at(self.offset, key, reason.into()),
        }
    }

    fn new(
        source: &'a Source<'a>,
        toml: &'a DeTable<'a>,
        scope: Scope,
        offset: Option<usize>,
    ) -> Result<Self, Error> {
        let mut table = Self { source, offset, settings: Vec::new() };
        let mut pairs: Vec<_> = toml.iter().collect();
        pairs.sort_by_key(|(key, _)| key.span().start);
        for (key, toml) in pairs {
            let (spelling, offset) = (spelling(key.get_ref()), key.span().start);
            let error = |reason| table.error_at(Some(offset), key.get_ref(), reason);
            let spec = scope
                .find(&spelling)
                .ok_or_else(|| error(unknown(&spelling, toml.get_ref(), scope)))?;
            if let Some(first) = table.setting(spec.name) {
                let location = source.location(Some(first.offset));
                return Err(error(format!("already set, as {} at {location}", first.spelling)));
            }
            table.settings.push(Setting { spec, spelling, offset, toml });
        }
        for Setting { spec, .. } in &table.settings {
            if let Some(missing) = spec.needs.filter(|other| !table.has(other)) {
                return Err(table.error(spec.name, format!("needs {missing} as well")));
            }
        }
        Ok(table)
    }

    fn setting(&self, key: &str) -> Option<&Setting<'a>> {
        self.settings.iter().find(|setting| setting.spec.name == key)
    }

    fn error_at(&self, offset: Option<usize>, key: &str, reason: String) -> Error {
        Error::Setting { location: self.source.location(offset), key: excerpt(key), reason }
    }
}

/// The path under a top-level key, even if other lines are not TOML.
pub fn path_in_broken_file(source: &Source<'_>, key: &str) -> Option<PathBuf> {
    let lines = source.text.lines();
    let top_lines = lines.take_while(|line| !line.trim_start().starts_with("[["));
    [source.text.as_str()].into_iter().chain(top_lines).find_map(|text| {
        let table = DeTable::parse(text).ok()?.into_inner();
        let (_, toml) = table.iter().find(|(name, _)| spelling(name.get_ref()) == key)?;
        Value { key, toml, source }.path().ok()
    })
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

/// From 0 to 1. Edit distance finds typing errors, and shared letter pairs find missing words.
fn likeness(written: &str, known: &str) -> f64 {
    if known.ends_with(&format!("-{written}")) && written.contains('-') {
        return 1.0;
    }
    let by_edits = strsim::normalized_damerau_levenshtein(written, known);
    by_edits.max(strsim::sorensen_dice(written, known))
}
