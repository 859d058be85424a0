//! Follows a zone file's directives, and gives each record its name and TTL.

use std::path::Path;

use hickory_proto::rr::RData;
use hickory_proto::serialize::txt::parse_ttl;

use super::super::answer::DEFAULT_TTL;
use super::data;
use super::statements::{self, Statement, error};
use crate::config::error::{Error, Location, expected};
use crate::config::{Line, text};
use crate::wire::{Name, Type};

/// Of a zone's file and all that it includes.
const MAX_BYTES: usize = 16 << 20;
const MAX_INCLUDES: usize = 256;
const MAX_INCLUDE_DEPTH: usize = 8;

pub struct Record {
    pub owner: Name,
    pub ttl: u32,
    pub data: RData,
    pub location: Location,
}

/// The records of the file at `path`. Relative names end in `origin`.
pub fn read_file(path: &Path, origin: &Name) -> Result<Vec<Record>, Error> {
    let mut reader = Reader::default();
    let text = reader.open(path).map_err(|cause| Error::Read { path: path.to_owned(), cause })?;
    reader.read(&mut lines(&text, path), Scope::new(origin, 0, true))?;
    Ok(reader.records)
}

/// The records of `lines` of the configuration.
pub fn read_lines(lines: &[Line], origin: &Name) -> Result<Vec<Record>, Error> {
    let mut reader = Reader::default();
    reader.read(&mut lines.iter().cloned(), Scope::new(origin, 0, false))?;
    Ok(reader.records)
}

#[derive(Default)]
struct Reader {
    records: Vec<Record>,
    /// From `$TTL`.
    default_ttl: Option<u32>,
    bytes_read: usize,
    includes: usize,
}

/// What holds until the end of one file, and is not changed by the files that it includes.
struct Scope {
    origin: Name,
    last_owner: Option<Name>,
    last_ttl: u32,
    /// The lines of the configuration do not take the TTL of the line before them.
    is_file: bool,
    depth: usize,
}

impl Scope {
    fn new(origin: &Name, depth: usize, is_file: bool) -> Self {
        Self { origin: origin.clone(), last_owner: None, last_ttl: DEFAULT_TTL, is_file, depth }
    }
}

impl Reader {
    fn read(
        &mut self,
        lines: &mut dyn Iterator<Item = Line>,
        mut scope: Scope,
    ) -> Result<(), Error> {
        while let Some(statement) = statements::next(lines)? {
            let at_line = |reason| error(&statement.location, reason);
            let Some(directive) = statement.words[0].strip_prefix('$') else {
                let record = self.record(&statement, &mut scope).map_err(at_line)?;
                self.records.push(record);
                continue;
            };
            match (directive.to_uppercase().as_str(), &statement.words[1..]) {
                ("TTL", [word]) => self.default_ttl = Some(ttl(word).map_err(at_line)?),
                ("ORIGIN", [word]) => {
                    scope.origin = data::name(word, &scope.origin).map_err(at_line)?
                }
                ("INCLUDE", [file, origin @ ..]) if origin.len() <= 1 => {
                    let origin = origin.first().map_or("@", String::as_str);
                    let origin = data::name(origin, &scope.origin).map_err(at_line)?;
                    let inner = Scope::new(&origin, scope.depth + 1, true);
                    self.include(file.trim_matches('"'), &statement.location, inner)?;
                }
                _ => {
                    let forms = "$TTL TIME, $ORIGIN NAME or $INCLUDE FILE [ORIGIN]";
                    return Err(at_line(expected(forms, &statement.words.join(" "))));
                }
            }
        }
        Ok(())
    }

    /// Reads `[NAME] [TTL] [IN] TYPE DATA`. The TTL and the class may come in either order.
    fn record(&self, statement: &Statement, scope: &mut Scope) -> Result<Record, String> {
        let mut words = statement.words.iter();
        if !statement.is_indented {
            scope.last_owner =
                words.next().map(|word| data::name(word, &scope.origin)).transpose()?;
        }
        let owner =
            scope.last_owner.clone().ok_or("the first record's name must start its line")?;
        let mut own_ttl = None;
        let rtype = loop {
            let word = words.next().ok_or("expected NAME [TTL] TYPE DATA, found no type")?;
            let is_number =
                word.starts_with(|c: char| c.is_ascii_digit()) && !word.contains(['.', ':']);
            if is_number && own_ttl.is_none() {
                own_ttl = Some(ttl(word)?);
            } else if !word.eq_ignore_ascii_case("IN") {
                break word.parse::<Type>().map_err(|_| unknown_type(word, statement))?;
            }
        };
        if let Some(ttl) = own_ttl.filter(|_| scope.is_file) {
            scope.last_ttl = ttl;
        }
        Ok(Record {
            owner,
            ttl: own_ttl.or(self.default_ttl).unwrap_or(scope.last_ttl),
            data: data::parse(rtype, words.as_slice(), &scope.origin)?,
            location: statement.location.clone(),
        })
    }

    fn include(&mut self, file: &str, location: &Location, scope: Scope) -> Result<(), Error> {
        let folder = location.file.as_deref().and_then(Path::parent);
        let path = folder.ok_or_else(|| error(location, "$INCLUDE must be in a file"))?.join(file);
        self.includes += 1;
        if scope.depth > MAX_INCLUDE_DEPTH || self.includes > MAX_INCLUDES {
            let reason = format!(
                "more than {MAX_INCLUDES} files are included, or more than {MAX_INCLUDE_DEPTH} deep"
            );
            return Err(error(location, reason));
        }
        let unreadable =
            |cause| error(location, format!("cannot read {}: {cause}", path.display()));
        let text = self.open(&path).map_err(unreadable)?;
        self.read(&mut lines(&text, &path), scope)
    }

    fn open(&mut self, path: &Path) -> std::io::Result<String> {
        let text = text::read_data(path, MAX_BYTES)?;
        self.bytes_read += text.len();
        if self.bytes_read > MAX_BYTES {
            let reason = format!("the zone's files come to over {} MiB", MAX_BYTES >> 20);
            return Err(std::io::Error::other(reason));
        }
        Ok(text)
    }
}

fn lines(text: &str, path: &Path) -> impl Iterator<Item = Line> {
    text.lines().zip(1..).map(|(text, line)| Line {
        text: text.to_owned(),
        location: Location { file: Some(path.to_owned()), line: Some(line) },
    })
}

fn ttl(word: &str) -> Result<u32, String> {
    // RFC 2181 8: the highest bit of a TTL is not used.
    let ttl = parse_ttl(word).ok().filter(|&ttl| i32::try_from(ttl).is_ok());
    ttl.ok_or_else(|| expected("a TTL such as 300 or 1h", word))
}

fn unknown_type(word: &str, statement: &Statement) -> String {
    let reason = expected("a record type such as A, CNAME or TXT", word);
    match statement.is_indented {
        true => format!("{reason}; a line that starts with a space has no name of its own"),
        false => reason,
    }
}
