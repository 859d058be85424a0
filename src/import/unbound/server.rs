//! Unbound's `server:` clauses.

use std::collections::HashMap;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::PathBuf;

use super::local_zones;
use super::zones::Transport;
use crate::config::address::{self, DNS_PORT, HTTPS_PORT, TLS_PORT};
use crate::config::assemble::LOOPBACK;
use crate::config::error::expected;
use crate::config::{Host, Identity, ZoneTls, keys, tls, units};
use crate::import::directive::{Directive, is_among, no_counterpart, unsupported_if};
use crate::import::draft::Draft;
use crate::import::listeners;
use crate::import::networks::{self, Rule};

/// Keys that tune Unbound, say how it runs, or matter only while it recurses or validates. The line
/// that turns validation on is reported instead of the last kind.
const NOT_NEEDED: &str = "*-slabs aggressive-nsec chroot delay-close do-daemonize domain-insecure \
    ede* edns-* extended-statistics fast-server-* harden-* hide-* identity incoming-num-tcp infra-* \
    insecure-lan-zones jostle-timeout key-cache-size log* minimal-responses msg-buffer-size \
    neg-cache-size num-queries-per-thread outgoing-num-tcp outgoing-port-* outgoing-range pidfile \
    prefer-ip* prefetch-key private-domain qname-minimisation* so-* statistics-* \
    target-fetch-policy tcp-idle-timeout unwanted-reply-threshold use-* username val-* version";

/// The settings that can be translated only once all have been seen.
#[derive(Default)]
pub struct Server<'a> {
    /// The lines for [`local_zones`].
    pub local: Vec<&'a Directive>,
    interfaces: Vec<&'a Directive>,
    access: Vec<(Rule, &'a Directive)>,
    /// The last valid directive of each key that has one value.
    last: HashMap<String, &'a Directive>,
}

impl<'a> Server<'a> {
    pub fn read(&mut self, directives: &[&'a Directive], draft: &mut Draft<'a>) {
        for directive in directives {
            let outcome = self.read_one(directive, draft);
            draft.or_skip(directive, outcome);
        }
    }

    /// Writes the settings that depend on several lines, and returns how zones reach their upstreams by default.
    pub fn finish(&self, draft: &mut Draft<'a>) -> Transport {
        self.write_listeners(draft);
        self.write_access(draft);
        self.write_cache_size(draft);
        for key in
            ["log-queries", "log-replies"].into_iter().filter(|key| self.flag(key) == Some(true))
        {
            draft.set(keys::LOG_LEVEL, "debug", self.given(key).as_slice());
        }
        if !self.last.contains_key(keys::SERVE_EXPIRED) {
            draft.note(
                "Stale answers are on, unlike in Unbound; serve-stale-ttl = 0 turns them off.",
            );
        }
        Transport {
            tls: self.flag("tls-upstream") == Some(true),
            tcp: self.flag("tcp-upstream") == Some(true),
            ca: self.cert_bundle(draft),
        }
    }

    /// The last valid line with this key.
    pub fn given(&self, key: &str) -> Option<&'a Directive> {
        self.last.get(key).copied()
    }

    fn read_one(&mut self, directive: &'a Directive, draft: &mut Draft<'a>) -> Result<(), String> {
        let key = directive.key.replace("ssl-", "tls-");
        let mut set = |ours, value: toml::Value| draft.set(ours, value, &[directive]);
        match key.as_str() {
            "num-threads" => set(keys::THREADS, directive.number()?.into()),
            "max-udp-size" => set(keys::MAX_UDP_SIZE, directive.number()?.into()),
            "prefetch" => set(keys::PREFETCH, directive.flag()?.into()),
            "rrset-roundrobin" => set("rotate", directive.flag()?.into()),
            "verbosity" => set(keys::LOG_LEVEL, log_level(directive.number()?).into()),
            "cache-min-ttl" => set(keys::MIN_TTL, directive.seconds()?),
            "cache-max-ttl" => set(keys::MAX_TTL, directive.seconds()?),
            "cache-max-negative-ttl" => set(keys::MAX_NEGATIVE_TTL, directive.seconds()?),
            "serve-expired" => set(keys::SERVE_EXPIRED, directive.flag()?.into()),
            "serve-expired-ttl" => set(keys::SERVE_STALE_TTL, directive.stale_window()?),
            "serve-expired-reply-ttl" => set(keys::SERVE_STALE_REPLY_TTL, directive.seconds()?),
            "serve-expired-client-timeout" => {
                set(keys::SERVE_STALE_CLIENT_TIMEOUT, format!("{}ms", directive.number()?).into());
            }
            "serve-expired-ttl-reset" => unsupported_if(directive.flag()?, keys::NO_WINDOW_RESET)?,
            "do-udp" | "do-tcp" => unsupported_if(!directive.flag()?, "UDP and TCP are always on")?,
            "do-not-query-localhost" => {
                unsupported_if(directive.flag()?, "holdfast asks any upstream that a zone names")?;
            }
            "interface" | "ip-address" => self.interfaces.push(directive),
            "access-control" => self.access.push((access_rule(directive)?, directive)),
            "port" | "tls-port" | "https-port" => directive.port().map(drop)?,
            "do-ip4"
            | "log-queries"
            | "log-replies"
            | "do-ip6"
            | "interface-automatic"
            | "tls-upstream"
            | "tcp-upstream"
            | "tls-system-cert" => directive.flag().map(drop)?,
            "msg-cache-size" | "rrset-cache-size" => units::size(directive.arg()?).map(drop)?,
            "directory" | "root-hints" | "tls-cert-bundle" | "tls-service-key"
            | "tls-service-pem" => {
                directive.arg().map(drop)?;
            }
            "module-config" => {
                let plain = |module| matches!(module, "iterator" | "validator");
                let reason = "holdfast has none of Unbound's modules";
                unsupported_if(!directive.arg()?.split_whitespace().all(plain), reason)?;
                draft.not_needed(directive);
            }
            other if local_zones::KEYS.contains(&other) => self.local.push(directive),
            // Whatever holdfast lacks is off, so a line that turns it off is met.
            other if is_among(other, NOT_NEEDED) || directive.arg() == Ok("no") => {
                draft.not_needed(directive);
            }
            other => return Err(no_counterpart(other).to_owned()),
        }
        self.last.insert(key, directive);
        Ok(())
    }

    fn write_listeners(&self, draft: &mut Draft<'a>) {
        let port = self.port("port").unwrap_or(DNS_PORT);
        let encrypted = [
            (keys::LISTEN_TLS, self.port("tls-port").unwrap_or(TLS_PORT)),
            (keys::LISTEN_HTTPS, self.port("https-port").unwrap_or(HTTPS_PORT)),
        ];
        let identity = self.write_identity(draft);
        let mut listeners: Vec<(&str, SocketAddr, &Directive)> = Vec::new();
        for (directive, addrs) in self.listeners(port, draft.host) {
            for addr in draft.or_skip(directive, addrs).unwrap_or_default() {
                let family = if addr.is_ipv4() { "do-ip4" } else { "do-ip6" };
                let key = encrypted.iter().find(|(_, port)| *port == addr.port());
                match (key, identity) {
                    _ if self.flag(family) == Some(false) => {}
                    (None, _) | (_, None) => listeners.push((keys::LISTEN, addr, directive)),
                    (Some((key, _)), Some(true)) => listeners.push((key, addr, directive)),
                    (Some(_), Some(false)) => draft.skip(directive, "its certificate is unusable"),
                }
            }
        }
        for key in [keys::LISTEN, keys::LISTEN_TLS, keys::LISTEN_HTTPS] {
            let own = listeners.iter().filter(|(other, ..)| *other == key);
            let (addrs, origins): (Vec<_>, Vec<_>) =
                own.map(|&(_, addr, origin)| (addr, origin)).unzip();
            // Leaving `listen` out would add plain listeners beside the encrypted ones.
            if !addrs.is_empty() || (key == keys::LISTEN && !listeners.is_empty()) {
                draft.listen(key, &addrs, &origins);
            }
        }
    }

    /// What each line makes Unbound listen on; nothing where that is our own default.
    fn listeners(
        &self,
        port: u16,
        host: &Host,
    ) -> Vec<(&'a Directive, Result<Vec<SocketAddr>, String>)> {
        let both = |v4: Ipv4Addr, v6: Ipv6Addr| Ok(vec![(v4, port).into(), (v6, port).into()]);
        let automatic = self.last.get("interface-automatic");
        if let Some(directive) = automatic.filter(|directive| directive.flag() == Ok(true)) {
            return vec![(directive, both(Ipv4Addr::UNSPECIFIED, Ipv6Addr::UNSPECIFIED))];
        }
        if self.interfaces.is_empty() {
            let changed = ["port", "do-ip4", "do-ip6"].iter().find_map(|key| self.last.get(*key));
            let mut loopback = both(Ipv4Addr::LOCALHOST, Ipv6Addr::LOCALHOST);
            if let (Ok(addrs), false) = (&mut loopback, host.has_ipv6_loopback()) {
                addrs.retain(SocketAddr::is_ipv4);
            }
            return changed.map(|&directive| (directive, loopback)).into_iter().collect();
        }
        let addrs = |&directive| (directive, interface(directive, port, host));
        self.interfaces.iter().map(addrs).collect()
    }

    /// Whether the certificate for clients is usable, if there is one.
    fn write_identity(&self, draft: &mut Draft<'a>) -> Option<bool> {
        let files = ["tls-service-pem", "tls-service-key"].map(|key| self.path(key, draft));
        let origins: Vec<_> = files.iter().flatten().map(|(_, origin)| *origin).collect();
        let identity = match files {
            [None, None] => return None,
            [Some((cert, _)), Some((key, _))] => Ok(Identity { cert, key }),
            _ => Err("needs both tls-service-pem and tls-service-key".to_owned()),
        };
        let identity = identity.and_then(|identity| match draft.disk {
            Some(_) => tls::server(&identity).map(|_| identity).map_err(|error| error.to_string()),
            None => Ok(identity),
        });
        match &identity {
            Ok(Identity { cert, key }) => {
                draft.set(keys::TLS_CERT, cert.display().to_string(), &origins);
                draft.set(keys::TLS_KEY, key.display().to_string(), &origins);
            }
            Err(reason) => origins.iter().for_each(|origin| draft.skip(origin, reason)),
        }
        Some(identity.is_ok())
    }

    fn write_access(&self, draft: &mut Draft<'a>) {
        let (rules, origins): (Vec<_>, Vec<_>) = self.access.iter().copied().unzip();
        if !rules.is_empty() {
            let built_in = LOOPBACK.map(|network| Rule { network, allow: true });
            let allowed = networks::allowed(&[&built_in[..], &rules].concat());
            draft.set_list(keys::ALLOW, &allowed, &origins);
        }
    }

    /// One cache does the work of Unbound's two.
    fn write_cache_size(&self, draft: &mut Draft<'a>) {
        const UNBOUND_DEFAULT: u64 = 4 * bytesize::MIB;
        let caches = ["msg-cache-size", "rrset-cache-size"].map(|key| self.last.get(key).copied());
        let origins: Vec<_> = caches.into_iter().flatten().collect();
        if !origins.is_empty() {
            let size = |cache: Option<&Directive>| units::size(cache?.arg().ok()?).ok();
            let [messages, rrsets] = caches.map(|cache| size(cache).unwrap_or(UNBOUND_DEFAULT));
            draft.set(
                keys::CACHE_SIZE,
                units::show_size(messages.saturating_add(rrsets)),
                &origins,
            );
        }
    }

    fn cert_bundle(&self, draft: &mut Draft<'a>) -> Option<PathBuf> {
        let (path, origin) = self.path("tls-cert-bundle", draft)?;
        let zone_tls = ZoneTls { ca: Some(path), identity: None, roots: Default::default() };
        if draft.disk.is_some() {
            let instead = |error| format!("{error}; the system's roots are used instead");
            draft.or_skip(origin, tls::client(&zone_tls).map_err(instead))?;
        }
        zone_tls.ca
    }

    fn flag(&self, key: &str) -> Option<bool> {
        self.last.get(key)?.flag().ok()
    }

    fn port(&self, key: &str) -> Option<u16> {
        self.last.get(key)?.port().ok()
    }

    /// To Unbound, an empty path means none, and a relative one starts at `directory`.
    fn path(&self, key: &str, draft: &Draft<'_>) -> Option<(PathBuf, &'a Directive)> {
        let arg = |key| self.last.get(key)?.arg().ok().filter(|arg| !arg.is_empty());
        let path = draft.path(arg("directory").unwrap_or_default()).join(arg(key)?);
        Some((path, self.last.get(key)?))
    }
}

/// An address or an interface's name, either with an optional `@PORT`.
fn interface(directive: &Directive, port: u16, host: &Host) -> Result<Vec<SocketAddr>, String> {
    let (name, own_port) = address::split_off(directive.arg()?, '@');
    let port = match own_port {
        Some(text) => text.parse().map_err(|_| expected("a port after @", text))?,
        None => port,
    };
    if let Ok(named) = listeners::interface(name, port, host) {
        return Ok(named);
    }
    let addr = address::socket(&format!("{name}@{port}"), None, host);
    let unknown = |_| expected("an address, or an interface of this host", name);
    Ok(vec![addr.map_err(unknown)?])
}

fn access_rule(directive: &Directive) -> Result<Rule, String> {
    let [network, action] = directive.args.as_slice() else {
        return Err(expected("a network and an action", &directive.args.join(" ")));
    };
    let allow = match action.to_lowercase().as_str() {
        "allow" | "allow_snoop" | "allow_setrd" => true,
        "deny" | "refuse" | "deny_non_local" | "refuse_non_local" => false,
        "allow_cookie" => return Err("holdfast does not check DNS cookies".to_owned()),
        _ => return Err(expected("an action such as allow or refuse", action)),
    };
    Ok(Rule { network: address::network(network)?, allow })
}

fn log_level(verbosity: u32) -> &'static str {
    match verbosity {
        0 => "warn",
        1 | 2 => "info",
        _ => "debug",
    }
}
