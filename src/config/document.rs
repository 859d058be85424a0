//! The text of a configuration file, and its parsing as TOML with the line of any error.

use std::io;
use std::path::{self, Path, PathBuf};

use toml::de::DeTable;

use super::error::{Error, Location, excerpt};
use super::host::Host;
use super::text;

/// The file that is read when none is named.
pub const DEFAULT_FILE: &str = "/etc/holdfast/holdfast.toml";

/// The text of a configuration, and all else that its meaning depends on.
pub struct Source<'a> {
    pub text: String,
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

    /// The file and line of the byte at `offset`.
    pub fn location(&self, offset: Option<usize>) -> Location {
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
        // Curly quotes and special spaces that were pasted from a web page look like plain ones.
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
