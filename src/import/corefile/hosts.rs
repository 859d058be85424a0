//! The `hosts` plugin.

use hickory_proto::rr::Name;

use super::names;
use super::syntax::Statement;
use crate::config::error::expected;
use crate::config::zone_name;
use crate::import::directive::Directive;
use crate::import::draft::Draft;
use crate::import::local;

const DEFAULT_FILE: &str = "/etc/hosts";

pub struct Hosts<'a> {
    pub line: &'a Directive,
    pub zones: Vec<Name>,
    /// The zones in which a name that it does not have goes on to the next plugin.
    pub fallthrough: Vec<Name>,
    /// The lines inside its braces that have an address and names.
    inline: Vec<&'a Directive>,
    ttl: Option<u32>,
    reverse: bool,
}

impl<'a> Hosts<'a> {
    /// Reads `hosts [FILE [ZONES...]]` and its options.
    pub fn read(
        plugin: Statement<'a, '_>,
        block_zones: &[Name],
        draft: &mut Draft<'a>,
    ) -> Result<Self, String> {
        let line = plugin.line;
        let zones = names::or_default(line.args.get(1..).unwrap_or_default(), block_zones)?;
        let (fallthrough, inline) = Default::default();
        let mut hosts = Self { line, zones, fallthrough, inline, ttl: None, reverse: true };
        for Statement { line: option, .. } in plugin.children() {
            match option.key.as_str() {
                "fallthrough" => {
                    hosts.fallthrough = names::or_default(&option.args, &[Name::root()])?;
                }
                "ttl" => hosts.ttl = draft.or_skip(option, option.number()),
                "no_reverse" => hosts.reverse = false,
                "reload" => draft.not_needed(option),
                _ => hosts.inline.push(option),
            }
        }
        Ok(hosts)
    }

    pub fn names_a_file(&self) -> bool {
        !self.line.args.is_empty()
    }

    /// Whether it has the last word on `name` and the names below it.
    pub fn keeps(&self, name: &Name) -> bool {
        names::covers(&self.zones, name) && !names::covers(&self.fallthrough, name)
    }

    pub fn write_file(&self, draft: &mut Draft<'a>) {
        let file = draft.path(self.line.args.first().map_or(DEFAULT_FILE, String::as_str));
        draft.local.hosts_file(&file, Some(self.line));
    }

    pub fn write_inline(&self, draft: &mut Draft<'a>) {
        for line in &self.inline {
            let outcome = self.write_line(line, draft);
            draft.or_skip(line, outcome);
        }
    }

    fn write_line(&self, line: &'a Directive, draft: &mut Draft<'a>) -> Result<(), String> {
        let address = line.key.parse().map_err(|_| expected("an IP address", &line.key))?;
        let mut served = Vec::new();
        for word in &line.args {
            let name = local::name(word)?;
            served.extend(names::covers(&self.zones, &name).then(|| zone_name::show(&name)));
        }
        draft.local.host(&served, address, self.ttl, self.reverse, line)
    }
}
