//! Unbound's `forward-zone:` and `stub-zone:` clauses, which are the same thing to a forwarder.

use std::path::PathBuf;

use hickory_proto::rr::Name;

use crate::config::address::{self, DNS_PORT, TLS_PORT};
use crate::config::upstream::{self, Written};
use crate::config::{keys, zone_name};
use crate::import::directive::{Directive, no_counterpart, unsupported_if};
use crate::import::draft::{Draft, NO_CACHING};

/// How a zone reaches its upstreams.
#[derive(Clone)]
pub struct Transport {
    pub tls: bool,
    pub tcp: bool,
    pub ca: Option<PathBuf>,
}

struct Clause<'a> {
    /// The lines that give an upstream, by its address or its host name.
    upstreams: Vec<&'a Directive>,
    transport: Transport,
    no_cache: bool,
}

/// `all_zones` has the names of all such clauses.
pub fn translate<'a>(
    heading: &'a Directive,
    body: &[&'a Directive],
    transport: Transport,
    all_zones: &[Name],
    draft: &mut Draft<'a>,
) {
    let names = names(body).and_then(|names| {
        let taken = names.iter().any(|name| !draft.upstreams(name).is_empty());
        unsupported_if(taken, "an earlier clause has the same name")?;
        let mut clause = Clause { upstreams: Vec::new(), transport, no_cache: false };
        for directive in body {
            let outcome = clause.read(directive);
            // Going on without a garbled TLS switch would send the zone's queries in plain text.
            if directive.key.ends_with("-upstream") {
                outcome
                    .clone()
                    .map_err(|_| format!("the zone's {} is unreadable", directive.key))?;
            }
            draft.or_skip(directive, outcome);
        }
        for directive in &clause.upstreams {
            let outcome = clause.forward(&names, all_zones, directive, draft);
            draft.or_skip(directive, outcome);
        }
        Ok(names)
    });
    match names {
        Ok(names) if names.iter().all(|name| !draft.upstreams(name).is_empty()) => {}
        Ok(_) => {
            for name in body.iter().filter(|directive| directive.key == keys::NAME) {
                draft.skip(name, "the zone is left out, because it has no usable address");
            }
        }
        Err(reason) => {
            for directive in [&heading].into_iter().chain(body) {
                draft.skip(directive, &reason);
            }
        }
    }
}

impl<'a> Clause<'a> {
    fn read(&mut self, directive: &'a Directive) -> Result<(), String> {
        let key = directive.key.as_str();
        match key.trim_start_matches("forward-").trim_start_matches("stub-") {
            "name" => {}
            "addr" | "host" => self.upstreams.push(directive),
            "tls-upstream" | "ssl-upstream" => self.transport.tls |= directive.flag()?,
            "tcp-upstream" => self.transport.tcp |= directive.flag()?,
            "no-cache" => self.no_cache = directive.flag()?,
            "first" | "prime" => unsupported_if(directive.flag()?, "holdfast does not recurse")?,
            _ => return Err(no_counterpart(key).to_owned()),
        }
        Ok(())
    }

    fn forward(
        &self,
        names: &[Name],
        all_zones: &[Name],
        origin: &'a Directive,
        draft: &mut Draft<'a>,
    ) -> Result<(), String> {
        let upstream = self.upstream(origin, draft)?;
        if let Some(host) = upstream.target.host_name() {
            let zones = all_zones.iter().filter(|zone| zone.zone_of(host.name()));
            let zone = zones.max_by_key(|zone| zone.iter().len());
            let reason = "looking this name up would need this very zone; write its address";
            unsupported_if(zone.is_some_and(|zone| names.contains(zone)), reason)?;
        }
        let ca = self.transport.ca.as_ref().filter(|_| self.transport.tls);
        let ca = ca.map(|ca| (keys::TLS_CA, ca.display().to_string().into()));
        let uncached = NO_CACHING.iter().filter(|_| self.no_cache);
        let settings: Vec<_> = ca.into_iter().chain(uncached.map(|&key| (key, 0.into()))).collect();
        for name in names {
            draft.forward(name, &upstream, origin)?.settings.clone_from(&settings);
        }
        Ok(())
    }

    /// Reads `HOST[@PORT][#NAME]`. To Unbound it is the name, not TLS, that makes the port 853.
    fn upstream(&self, line: &Directive, draft: &mut Draft<'_>) -> Result<Written, String> {
        let by_name = line.key.ends_with("host");
        let (addr, name) = address::split_off(line.arg()?, '#');
        let addr = match name {
            _ if addr.contains('@') => addr.to_owned(),
            Some(_) => format!("{addr}@{TLS_PORT}"),
            None => format!("{addr}@{DNS_PORT}"),
        };
        let url = match (self.transport.tls, name) {
            (true, Some(name)) => format!("tls://{addr}#{name}"),
            (true, None) if by_name => format!("tls://{addr}"),
            (true, None) => {
                draft.note("A tls:// upstream that had no #NAME is verified against its address.");
                format!("tls://{addr}")
            }
            (false, _) if self.transport.tcp => format!("tcp://{addr}"),
            (false, _) => format!("udp://{addr}"),
        };
        match by_name {
            true => upstream::parse_written(&url, draft.host),
            false => upstream::parse(&url, draft.host).map(Written::from),
        }
    }
}

pub fn names(body: &[&Directive]) -> Result<Vec<Name>, String> {
    let mut given = body.iter().filter(|directive| directive.key == keys::NAME);
    let (Some(name), None) = (given.next(), given.next()) else {
        return Err("the clause needs exactly one name".to_owned());
    };
    zone_name::parse(name.arg()?)
}
