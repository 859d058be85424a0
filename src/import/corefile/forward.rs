//! The `forward` plugin.

use std::path::PathBuf;

use hickory_proto::rr::Name;
use toml::Value;

use super::names;
use super::syntax::Statement;
use crate::config::error::expected;
use crate::config::upstream::{self, Written};
use crate::config::{address, keys};
use crate::import::directive::{Directive, no_counterpart, unsupported_if};
use crate::import::draft::Draft;

/// One `forward FROM TO...` line with its options.
pub struct Forward<'a> {
    pub line: &'a Directive,
    pub from: Name,
    pub except: Vec<Name>,
    pub targets: Vec<Target>,
    /// Keys for each zone that it serves.
    pub settings: Vec<(&'static str, Value)>,
    /// The `force_tcp` line, if there is one.
    pub force_tcp: Option<&'a Directive>,
}

#[derive(Clone, PartialEq)]
pub enum Target {
    Server(Written),
    /// A file in the form of resolv.conf.
    File(PathBuf),
}

impl<'a> Forward<'a> {
    pub fn read(plugin: Statement<'a, '_>, draft: &mut Draft<'a>) -> Result<Self, String> {
        let line = plugin.line;
        let [from, targets @ ..] = &line.args[..] else {
            return Err(expected("a zone and its upstreams", ""));
        };
        unsupported_if(targets.is_empty(), "the zone has no upstreams")?;
        // CoreDNS uses only the first zone of a network that has several.
        let from = names::with_port(from)?.0.swap_remove(0);
        let (except, settings) = Default::default();
        let mut forward =
            Self { line, from, except, targets: Vec::new(), settings, force_tcp: None };
        let mut server_name = None;
        for Statement { line: option, .. } in plugin.children() {
            let outcome = match option.key.as_str() {
                "tls_servername" => option.arg().map(|name| server_name = Some(name)),
                _ => forward.read_option(option, draft),
            };
            draft.or_skip(option, outcome);
        }
        for text in targets {
            forward.targets.push(forward.target(text, server_name, draft)?);
        }
        Ok(forward)
    }

    /// Whether it takes the queries for `name` and the names below it.
    pub fn takes(&self, name: &Name) -> bool {
        self.from.zone_of(name) && !names::covers(&self.except, name)
    }

    fn read_option(&mut self, option: &'a Directive, draft: &mut Draft<'a>) -> Result<(), String> {
        match option.key.as_str() {
            "except" => self.except.extend(names::or_default(&option.args, &[])?),
            "force_tcp" => self.force_tcp = Some(option),
            "tls" => {
                let keys: &[_] = match option.args.len() {
                    ..=1 => &[keys::TLS_CA],
                    _ => &[keys::TLS_CLIENT_CERT, keys::TLS_CLIENT_KEY, keys::TLS_CA],
                };
                let paths = option.args.iter().map(|path| draft.path(path).display().to_string());
                self.settings.retain(|(key, _)| !key.starts_with("tls-"));
                self.settings.extend(keys.iter().copied().zip(paths.map(Value::from)));
            }
            "policy" if option.arg()? == "sequential" => {
                self.settings.retain(|(key, _)| *key != keys::UPSTREAM_ORDER);
                self.settings.push((keys::UPSTREAM_ORDER, "listed".into()));
            }
            "policy"
            | "prefer_udp"
            | "max_fails"
            | "health_check"
            | "expire"
            | "max_concurrent"
            | "failfast_all_unhealthy_upstreams" => draft.not_needed(option),
            "resolver" => return Err("holdfast looks a host name up in its own zones".to_owned()),
            "next" | "failover" => {
                return Err("holdfast asks the zone's next upstream after a failure, and never \
                            those of another zone"
                    .to_owned());
            }
            other => return Err(no_counterpart(other).to_owned()),
        }
        Ok(())
    }

    fn target(&self, text: &str, name: Option<&str>, draft: &Draft<'_>) -> Result<Target, String> {
        names::without_variables(text)?;
        let plain = text.trim_start_matches("dns://");
        // CoreDNS takes a bare IPv6 address whole, even if its last group looks like a port.
        let bracketed = |addr: &str| match address::split_off(addr, '%').0.parse() {
            Ok(std::net::IpAddr::V6(_)) => format!("[{addr}]"),
            _ => addr.to_owned(),
        };
        let url = match (plain.split_once("://"), name) {
            (Some((scheme @ ("tls" | "https"), addr)), name) => {
                let name = name.map_or(String::new(), |name| format!("#{name}"));
                format!("{scheme}://{}{name}", bracketed(addr))
            }
            (Some(_), _) => {
                return Err(expected("an upstream with dns://, tls:// or https://", text));
            }
            // CoreDNS takes a word for a host name only if there is no such file.
            (None, _)
                if plain.contains('/') || draft.disk.is_some() && draft.path(plain).is_file() =>
            {
                return Ok(Target::File(draft.path(plain)));
            }
            (None, _) if self.force_tcp.is_some() => format!("tcp://{}", bracketed(plain)),
            (None, _) => bracketed(plain),
        };
        upstream::parse_written(&url, draft.host).map(Target::Server)
    }
}
