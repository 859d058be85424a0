//! unbound.conf: its syntax, and its clauses.

mod local_zones;
mod server;
mod zones;

use hickory_proto::rr::Name;

use super::directive::{Directive, Setting, no_counterpart};
use super::draft::Draft;
use crate::config::keys;
use server::Server;

const CLAUSES: &[&str] = &[
    "server",
    "forward-zone",
    "stub-zone",
    "auth-zone",
    "view",
    "rpz",
    "remote-control",
    "python",
    "dynlib",
    "dnstap",
    "dnscrypt",
    "cachedb",
    "ipset",
];

/// The `key: value` settings of a line, which may hold several.
pub fn settings(line: &str) -> Result<Vec<Setting>, String> {
    let mut settings: Vec<Setting> = Vec::new();
    let mut rest = line;
    while !rest.is_empty() && !rest.starts_with('#') {
        // The first value may look like a key, as `fd00::1` does.
        let wants_value = settings.last().is_some_and(|(key, args)| {
            args.is_empty() && !CLAUSES.contains(&key.to_lowercase().as_str())
        });
        rest = match (key(rest).filter(|_| !wants_value), settings.last_mut()) {
            (Some((key, after)), _) => {
                settings.push((key.to_owned(), Vec::new()));
                after
            }
            (None, Some((_, args))) => {
                let (value, after) = value(rest)?;
                args.push(value.trim().to_owned());
                after
            }
            (None, None) => return Err("expected `key: value`".to_owned()),
        }
        .trim_start();
    }
    Ok(settings)
}

pub fn translate<'a>(directives: &[&'a Directive], draft: &mut Draft<'a>) {
    let is_clause = |directive: &Directive| CLAUSES.contains(&directive.key.as_str());
    let mut server = Server::default();
    let mut zones = Vec::new();
    for clause in directives.chunk_by(|_, next| !is_clause(next)) {
        let (heading, body) = (clause[0], &clause[1..]);
        match heading.key.as_str() {
            "server" => server.read(body, draft),
            "forward-zone" | "stub-zone" => zones.push((heading, body)),
            // A file that is meant to be included in a `server:` clause.
            _ if !is_clause(heading) => server.read(clause, draft),
            "remote-control" => draft.not_needed(heading),
            other => {
                for directive in clause {
                    draft.skip(directive, format!("holdfast has nothing like the {other} clause"));
                }
            }
        }
    }
    let transport = server.finish(draft);
    let names = zones.iter().flat_map(|(_, body)| zones::names(body).unwrap_or_default());
    let all_zones = Vec::from_iter(names);
    for (heading, body) in zones {
        zones::translate(heading, body, transport.clone(), &all_zones, draft);
    }
    local_zones::write(&server.local, draft);

    if let Some(hints) = server.given("root-hints") {
        match draft.upstreams(&Name::root()) {
            [] => draft.skip(hints, no_counterpart(&hints.key)),
            _ => draft.not_needed(hints),
        }
    }
    if server.given(keys::SERVE_EXPIRED).is_some_and(|line| line.flag() == Ok(false)) {
        draft.note(
            "serve-expired = false turns stale answers off, for Consul too. A zone that sets",
        );
        draft.note("its own serve-stale-ttl keeps them.");
    }
}

fn key(text: &str) -> Option<(&str, &str)> {
    let end = text.find(|c: char| !c.is_ascii_alphanumeric() && !"-_".contains(c))?;
    let (key, rest) = text.split_at(end);
    Some((key, rest.strip_prefix(':')?)).filter(|_| !key.is_empty())
}

fn value(text: &str) -> Result<(&str, &str), String> {
    let quoted = |quote| Some((quote, text.strip_prefix(quote)?));
    match ['"', '\''].into_iter().find_map(quoted) {
        Some((quote, rest)) => rest.split_once(quote).ok_or_else(|| "a quote is not closed".into()),
        None => Ok(text.split_once(char::is_whitespace).unwrap_or((text, ""))),
    }
}
