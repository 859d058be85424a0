//! The syntax of a Corefile: words, braces and snippets.

use std::collections::HashMap;
use std::iter;

use crate::import::directive::{Directive, Setting};
use crate::import::draft::Draft;

/// Snippets can import each other, so a short file could otherwise grow without limit.
const MAX_EXPANDED: usize = 50_000;
const MAX_SNIPPET_DEPTH: usize = 16;

/// A line, and what stands in the braces after it.
#[derive(Clone, Copy)]
pub struct Statement<'a, 'list> {
    pub line: &'a Directive,
    pub body: Option<&'list [&'a Directive]>,
}

impl<'a, 'list> Statement<'a, 'list> {
    pub fn children(&self) -> impl Iterator<Item = Self> + use<'a, 'list> {
        statements(self.body.unwrap_or_default())
    }
}

/// The words of a line. Each brace is a setting of its own, and so are the words between braces.
pub fn settings(line: &str) -> Result<Vec<Setting>, String> {
    let mut settings: Vec<Setting> = Vec::new();
    let mut rest = line;
    while !rest.is_empty() && !rest.starts_with('#') {
        let (word, after) = word(rest)?;
        match settings.last_mut() {
            Some((key, args)) if !is_brace(key) && !is_brace(&word) => args.push(word),
            _ => settings.push((word, Vec::new())),
        }
        rest = after.trim_start();
    }
    Ok(settings)
}

/// The name of the snippet that a line such as `(common)` defines.
pub fn snippet_name(key: &str) -> Option<&str> {
    key.strip_prefix('(')?.strip_suffix(')')
}

/// Groups one level of `list`. A brace that is never closed takes the rest, and one that belongs
/// to no line is a statement itself, so that it is reported.
pub fn statements<'a, 'list>(
    mut list: &'list [&'a Directive],
) -> impl Iterator<Item = Statement<'a, 'list>> {
    iter::from_fn(move || {
        let line = *list.split_off_first()?;
        if list.first().is_none_or(|next| next.key != "{") {
            return Some(Statement { line, body: None });
        }
        let mut depth = 0;
        let end = list.iter().position(|next| {
            depth += i32::from(next.key == "{") - i32::from(next.key == "}");
            depth == 0
        });
        let end = end.unwrap_or(list.len());
        let body = &list[1..end];
        list = list.get(end + 1..).unwrap_or_default();
        Some(Statement { line, body: Some(body) })
    })
}

/// `list` without the definitions of snippets, and with their lines wherever they are imported.
pub fn expand_snippets<'a>(list: &[&'a Directive], draft: &mut Draft<'a>) -> Vec<&'a Directive> {
    let mut snippets = HashMap::new();
    let mut rest: Vec<&Directive> = Vec::new();
    let mut start = 0;
    for Statement { line, body } in statements(list) {
        let end = list.len().min(start + 1 + body.map_or(0, |body| body.len() + 2));
        match snippet_name(&line.key).zip(body) {
            Some((name, body)) => _ = snippets.insert(name, body),
            None => rest.extend(&list[start..end]),
        }
        start = end;
    }
    let (mut expanded, mut budget) = (Vec::new(), MAX_EXPANDED);
    let mut open = vec![rest.iter()];
    while let Some(lines) = open.last_mut() {
        let Some(&line) = lines.next() else {
            open.pop();
            continue;
        };
        let imported = line.arg().ok().filter(|_| line.key == "import");
        match imported.and_then(|name| snippets.get(name)) {
            None => expanded.push(line),
            Some(body) if open.len() <= MAX_SNIPPET_DEPTH && body.len() < budget => {
                budget -= body.len() + 1;
                open.push(body.iter());
            }
            Some(_) => draft.skip(line, "snippets are imported too deeply or too often"),
        }
    }
    expanded
}

fn is_brace(word: &str) -> bool {
    matches!(word, "{" | "}")
}

/// Takes a word off the front of `text`. Inside quotes, only a quote can be escaped.
fn word(text: &str) -> Result<(String, &str), String> {
    let Some(quoted) = text.strip_prefix('"') else {
        let end = text.find(|c: char| c.is_whitespace() || c == '#').unwrap_or(text.len());
        return Ok((text[..end].to_owned(), &text[end..]));
    };
    let mut escaped = false;
    let end = quoted.find(|c| {
        let closes = c == '"' && !escaped;
        escaped = c == '\\' && !escaped;
        closes
    });
    let end = end.ok_or("a quote is not closed")?;
    Ok((quoted[..end].replace("\\\"", "\""), &quoted[end + 1..]))
}
