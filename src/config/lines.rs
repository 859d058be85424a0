//! Reads a value that holds the lines of a zone file, and finds where each of them is written.

use std::slice;

use super::error::Location;
use super::local::Line;
use super::value::Value;

/// The lines of a list of strings, or of one string. Blank lines are left out.
///
/// In a zone file, a line that starts with a space continues the name of the line before it. TOML
/// is often indented, so the indentation of the first line is removed from all of them.
pub fn read(value: Value<'_>) -> Result<Vec<Line>, String> {
    let source = value.source;
    let items = value.toml.get_ref().as_array().map_or(slice::from_ref(value.toml), |items| items);
    let Location { file, .. } = source.location(None);
    let (mut lines, mut indent) = (Vec::new(), None);
    let (mut counted_to, mut number) = (0, 1);
    for toml in items {
        // This rejects what is not text. Its result is trimmed, so it is not used.
        Value { toml, ..value }.text()?;
        let text =
            toml.get_ref().as_str().ok_or(r#"expected a record such as "www A 192.0.2.1""#)?;
        let span = toml.span();
        number += source.text[counted_to..span.start].matches('\n').count();
        counted_to = span.start;

        // TOML drops a line end that directly follows the opening quotes.
        let written = &source.text[span];
        let first = number + usize::from(written.get(3..4) == Some("\n"));
        let step = usize::from(written.contains('\n'));
        for (index, line) in text.lines().enumerate().filter(|(_, line)| !line.trim().is_empty()) {
            let own_indent = line.len() - line.trim_ascii_start().len();
            let indent = own_indent.min(*indent.get_or_insert(own_indent));
            lines.push(Line {
                text: line[indent..].trim_end().to_owned(),
                location: Location { file: file.clone(), line: Some(first + index * step) },
            });
        }
    }
    Ok(lines)
}
