//! Divides the lines of a zone file into statements, and those into words.

use crate::config::Line;
use crate::config::error::{Error, Location};

/// One record or directive. Parentheses let it go on over several lines.
pub struct Statement {
    /// Where it starts.
    pub location: Location,
    /// It starts with a space, so its record has the name of the record before it.
    pub is_indented: bool,
    /// As they are written, with their quotes and backslashes. There is at least one.
    pub words: Vec<String>,
}

/// The next statement of `lines`, if there is one.
pub fn next(lines: &mut dyn Iterator<Item = Line>) -> Result<Option<Statement>, Error> {
    while let Some(Line { text, location }) = lines.next() {
        let (mut words, mut depth) = (Vec::new(), 0);
        split(&text, &mut words, &mut depth).map_err(|reason| error(&location, reason))?;
        while depth > 0 {
            let line = lines.next().ok_or_else(|| error(&location, "a ( is never closed"))?;
            split(&line.text, &mut words, &mut depth)
                .map_err(|reason| error(&line.location, reason))?;
        }
        if !words.is_empty() {
            let is_indented = text.starts_with(char::is_whitespace);
            return Ok(Some(Statement { location, is_indented, words }));
        }
    }
    Ok(None)
}

pub fn error(location: &Location, reason: impl Into<String>) -> Error {
    Error::Syntax { location: location.clone(), reason: reason.into() }
}

/// Appends the words of `line`, and counts the parentheses that are open in `depth`.
fn split(line: &str, words: &mut Vec<String>, depth: &mut usize) -> Result<(), &'static str> {
    let (mut word, mut is_quoted) = (String::new(), false);
    let mut chars = line.chars();
    while let Some(next) = chars.next() {
        match next {
            char::REPLACEMENT_CHARACTER => return Err("the line is not valid UTF-8"),
            '\\' => word.extend([next, chars.next().ok_or("the line ends with a backslash")?]),
            '"' => {
                is_quoted = !is_quoted;
                word.push(next);
            }
            _ if is_quoted => word.push(next),
            ';' => break,
            '(' => *depth += 1,
            ')' => *depth = depth.checked_sub(1).ok_or("a ) has no ( before it")?,
            _ if next.is_whitespace() => {}
            _ => word.push(next),
        }
        let ends_word = !is_quoted && (next.is_whitespace() || matches!(next, '(' | ')'));
        if ends_word && !word.is_empty() {
            words.push(std::mem::take(&mut word));
        }
    }
    words.extend((!word.is_empty()).then_some(word));
    if is_quoted { Err("a quote is never closed") } else { Ok(()) }
}
