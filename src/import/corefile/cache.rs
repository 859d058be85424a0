//! The `cache` plugin.

use std::collections::BTreeMap;
use std::time::Duration;

use hickory_proto::rr::Name;
use toml::Value;

use super::names;
use super::syntax::Statement;
use crate::config::error::expected;
use crate::config::{keys, units};
use crate::import::directive::{Directive, no_counterpart};
use crate::import::draft::Draft;

pub struct Cache {
    zones: Vec<Name>,
    settings: BTreeMap<&'static str, Value>,
    /// Each TTL limit that `disable` turns to 0, with the zones where it does.
    disabled: BTreeMap<&'static str, Vec<Name>>,
}

impl Cache {
    /// Reads `cache [TTL] [ZONES...]` and its options.
    pub fn read<'a>(
        plugin: Statement<'a, '_>,
        block_zones: &[Name],
        draft: &mut Draft<'a>,
    ) -> Result<Self, String> {
        let (line, mut settings) = (plugin.line, BTreeMap::new());
        let mut zones = &line.args[..];
        if let Some(Ok(ttl)) = zones.first().map(|word| duration(word)) {
            settings.extend([(keys::MAX_TTL, ttl.clone()), (keys::MAX_NEGATIVE_TTL, ttl)]);
            zones = &zones[1..];
        }
        let zones = names::or_default(zones, block_zones)?;
        let mut cache = Self { zones, settings, disabled: BTreeMap::new() };
        for Statement { line: option, .. } in plugin.children() {
            let outcome = cache.read_option(option, draft);
            draft.or_skip(option, outcome);
        }
        Ok(cache)
    }

    /// The zones at which its settings change.
    pub fn zones(&self) -> impl Iterator<Item = &Name> {
        self.zones.iter().chain(self.disabled.values().flatten())
    }

    /// The policy keys for the zone `name`.
    pub fn settings_for(&self, name: &Name) -> Vec<(&'static str, Value)> {
        if !names::covers(&self.zones, name) {
            return Vec::new();
        }
        let mut settings = self.settings.clone();
        for (&key, _) in self.disabled.iter().filter(|(_, zones)| names::covers(zones, name)) {
            settings.insert(key, 0.into());
            settings.retain(|&other, _| (key, other) != (keys::MAX_TTL, keys::MIN_TTL));
        }
        settings.into_iter().collect()
    }

    fn read_option<'a>(
        &mut self,
        option: &'a Directive,
        draft: &mut Draft<'a>,
    ) -> Result<(), String> {
        let mut set = |key, word: Option<&String>| {
            word.map_or(Ok(()), |word| duration(word).map(|ttl| _ = self.settings.insert(key, ttl)))
        };
        let args = &option.args;
        match option.key.as_str() {
            // The first number of these two is a count of entries, for one block alone.
            "success" => set(keys::MAX_TTL, args.get(1)).and(set(keys::MIN_TTL, args.get(2)))?,
            "denial" => set(keys::MAX_NEGATIVE_TTL, args.get(1))?,
            "serve_stale" => {
                set(keys::SERVE_STALE_TTL, args.first())?;
                let rest = if args.get(1).is_some_and(|mode| mode.eq_ignore_ascii_case("verify")) {
                    // Here 0 means no limit. holdfast always has one, so it keeps its default.
                    let is_limit =
                        |word: &&String| units::duration(word, "s") != Ok(Duration::ZERO);
                    set(keys::SERVE_STALE_CLIENT_TIMEOUT, args.get(2).filter(is_limit))?;
                    args.get(3)
                } else {
                    self.settings.insert(keys::SERVE_STALE_CLIENT_TIMEOUT, 0.into());
                    args.get(2)
                };
                if rest.is_some() {
                    let reason = "its last values, the TTL of stale replies and the pause after a \
                                  failure, do not carry over";
                    draft.skip(option, reason);
                }
            }
            "disable" => {
                let key = match args.first().map(String::as_str) {
                    Some("success") => keys::MAX_TTL,
                    Some("denial") => keys::MAX_NEGATIVE_TTL,
                    _ => return Err(expected("success or denial", &args.join(" "))),
                };
                self.disabled.insert(key, names::or_default(&args[1..], &[Name::root()])?);
            }
            "prefetch" | "servfail" => draft.not_needed(option),
            other => return Err(no_counterpart(other).to_owned()),
        }
        Ok(())
    }
}

/// Seconds, or a duration such as `1h30m`.
fn duration(word: &str) -> Result<Value, String> {
    Ok(units::show_duration(units::duration(word, "s")?).into())
}
