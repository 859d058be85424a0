//! The tables of all keys. A row says how its key is read and printed, and the same rows give the
//! suggestions for a misspelt key.

use std::collections::HashSet;
use std::path::Path;
use std::time::Duration;

use bytesize::{KIB, TIB};
use hickory_proto::rr::Name;
use tracing::Level;

use super::address::{self, DNS_PORT, HTTPS_PORT, TLS_PORT};
use super::error::expected;
use super::local::LocalZone;
use super::settings::{ClientTimeout, LogFormat, Policy, Probe, Server, Wanted, Zone};
use super::settings::{UnknownInOutage, UpstreamOrder};
use super::shared_cache::{self, SharedCache};
use super::units::{self, show_duration, show_size};
use super::upstream::{self, MAX_UPSTREAMS, Written};
use super::value::{self, MAX_ITEMS, Value};
use super::watch::{self, WATCH_TOKEN_FILE};
use super::{lines, listen, zone_name};

/// A key that sets part of a `T`. Keys are applied in the order of their table.
pub struct Key<T> {
    pub spec: Spec,
    pub read: Read<T>,
    pub show: Show<T>,
}

type Read<T> = fn(&mut T, Value<'_>) -> Result<(), String>;
/// The value in force, or `None` if there is nothing to print.
type Show<T> = fn(&T) -> Option<toml::Value>;

/// What is known of a key before its value is read.
#[derive(Clone, Copy)]
pub struct Spec {
    pub name: &'static str,
    /// Unbound's name for it.
    pub alias: Option<&'static str>,
    /// Another key that must be given whenever this one is.
    pub needs: Option<&'static str>,
}

// The keys that code outside the tables refers to.
pub const ZONE: &str = "zone";
pub const NAME: &str = "name";
pub const UPSTREAMS: &str = "upstreams";
pub const RECORDS: &str = "records";
pub const FILE: &str = "file";
pub const HOSTS_FILE: &str = "hosts-file";
pub const HOSTS_DOMAIN: &str = "hosts-domain";
pub const LOCAL_RECORDS: &str = "local-records";
pub const LOCAL_DOMAINS: &str = "local-domains";
pub const FORWARD_OTHER_TYPES: &str = "forward-other-types";
pub const DENY_SINGLE_LABELS: &str = "deny-single-labels";
pub const RESOLV_FILE: &str = "resolv-file";
pub const LISTEN: &str = "listen";
pub const LISTEN_WHEN_PRESENT: &str = "listen-when-present";
pub const LISTEN_TLS: &str = "listen-tls";
pub const LISTEN_HTTPS: &str = "listen-https";
pub const METRICS_LISTEN: &str = "metrics-listen";
pub const CONTROL_SOCKET: &str = "control-socket";
pub const TLS_CERT: &str = "tls-cert";
pub const TLS_KEY: &str = "tls-key";
pub const TLS_CA: &str = "tls-ca";
pub const TLS_CLIENT_CERT: &str = "tls-client-cert";
pub const TLS_CLIENT_KEY: &str = "tls-client-key";
pub const SERVE_STALE_TTL: &str = "serve-stale-ttl";
pub const SERVE_EXPIRED: &str = "serve-expired";
pub const SENTINEL: &str = "sentinel";
pub const UPSTREAM_ORDER: &str = "upstream-order";
pub const MIN_TTL: &str = "min-ttl";
pub const MAX_TTL: &str = "max-ttl";
pub const ALLOW: &str = "allow";
pub const THREADS: &str = "threads";
pub const CACHE_SIZE: &str = "cache-size";
pub const MAX_UDP_SIZE: &str = "max-udp-size";
pub const LOG_LEVEL: &str = "log-level";
pub const DISCOVERY: &str = "discovery";
pub const PREFETCH: &str = "prefetch";
pub const MAX_NEGATIVE_TTL: &str = "max-negative-ttl";
pub const SERVE_STALE_CLIENT_TIMEOUT: &str = "serve-stale-client-timeout";
pub const SERVE_STALE_REPLY_TTL: &str = "serve-stale-reply-ttl";

#[rustfmt::skip]
pub static SERVER_KEYS: &[Key<Server>] = &[
    Key::new(LISTEN,
        |s, v| set(&mut s.listen, v.sockets(DNS_PORT)?.into_iter().map(Wanted::required).collect()),
        |s| Some(Vec::from_iter(listen::show(s, false)).into())),
    Key::new(LISTEN_WHEN_PRESENT,
        listen::read_when_present,
        |s| list(listen::show(s, true))),
    Key::<Server>::new(LISTEN_TLS,
        |s, v| set(&mut s.listen_tls, v.sockets(TLS_PORT)?),
        |s| strings(&s.listen_tls)).needs(TLS_CERT),
    Key::<Server>::new(LISTEN_HTTPS,
        |s, v| set(&mut s.listen_https, v.sockets(HTTPS_PORT)?),
        |s| strings(&s.listen_https)).needs(TLS_CERT),
    Key::<Server>::new(TLS_CERT,
        |s, v| set(&mut s.identity.get_or_insert_default().cert, v.path()?),
        |s| path(&s.identity.as_ref()?.cert)).needs(TLS_KEY),
    Key::<Server>::new(TLS_KEY,
        |s, v| set(&mut s.identity.get_or_insert_default().key, v.path()?),
        |s| path(&s.identity.as_ref()?.key)).needs(TLS_CERT),
    Key::new(ALLOW,
        |s, v| set(&mut s.allow, not_empty(v.list(|item| address::network(&item.text()?))?)?),
        |s| strings(&s.allow)),
    Key::new(THREADS,
        |s, v| set(&mut s.threads, v.number(1..=64)?),
        |s| Some(i64::try_from(s.threads).ok()?.into())),
    Key::new(CACHE_SIZE,
        |s, v| set(&mut s.cache_size, v.size(64 * KIB..=TIB)?),
        |s| Some(show_size(s.cache_size).into())),
    Key::new(MAX_UDP_SIZE,
        |s, v| set(&mut s.max_udp_size, v.number(512..=u16::MAX)?),
        |s| Some(i64::from(s.max_udp_size).into())),
    Key::new(HOSTS_FILE,
        |s, v| set(&mut s.local.hosts_files, v.list(Value::path)?),
        |s| list(s.local.hosts_files.iter().filter_map(|file| path(file)))),
    Key::<Server>::new(HOSTS_DOMAIN,
        |s, v| set(&mut s.local.hosts_domain, Some(zone_name::domain(&v.text()?)?)),
        |s| Some(zone_name::show(s.local.hosts_domain.as_ref()?).into())).needs(HOSTS_FILE),
    Key::new(LOCAL_RECORDS,
        |s, v| set(&mut s.local.records, lines::read(v)?),
        |s| list(s.local.records.iter().map(|line| line.text.as_str()))),
    Key::new(LOCAL_DOMAINS,
        |s, v| set(&mut s.local.domains, local_domains(v)?),
        |s| list(s.local.domains.iter().map(zone_name::show))),
    Key::new(FORWARD_OTHER_TYPES,
        |s, v| set(&mut s.local.forward_other_types, v.flag()?),
        |s| s.local.forward_other_types.then_some(true.into())),
    Key::new(DENY_SINGLE_LABELS,
        |s, v| set(&mut s.local.deny_single_labels, v.flag()?),
        |s| s.local.deny_single_labels.then_some(true.into())),
    Key::new(RESOLV_FILE,
        |s, v| set(&mut s.resolv_file, Some(v.path()?)),
        |s| path(s.resolv_file.as_ref()?)),
    Key::new("state-file",
        |s, v| set(&mut s.state_file, Some(v.path()?)),
        |s| path(s.state_file.as_ref()?)),
    Key::new(CONTROL_SOCKET,
        |s, v| set(&mut s.control_socket, Wanted::required(v.path()?)),
        |s| path(&s.control_socket.at)),
    Key::new(METRICS_LISTEN,
        |s, v| set(&mut s.metrics_listen, Some(v.socket(None)?)),
        |s| Some(s.metrics_listen?.to_string().into())),
    Key::new(LOG_LEVEL,
        |s, v| set(&mut s.log_level, v.choice(LOG_LEVELS)?),
        |s| chosen(LOG_LEVELS, &s.log_level)),
    Key::new("log-format",
        |s, v| set(&mut s.log_format, v.choice(LOG_FORMATS)?),
        |s| chosen(LOG_FORMATS, &s.log_format)),
    Key::new("shared-cache",
        |s, v| set(&mut s.shared_cache, Some(SharedCache::read(v)?)),
        |s| strings(&s.shared_cache.as_ref()?.addresses)),
    Key::<Server>::new(shared_cache::PASSWORD_FILE,
        |s, v| s.shared_cache.iter_mut().try_for_each(|c| set(&mut c.password_file, Some(v.path()?))),
        |s| path(s.shared_cache.as_ref()?.password_file.as_ref()?)).needs("shared-cache"),
    Key::<Server>::new(shared_cache::TLS_CA,
        |s, v| s.shared_cache.iter_mut().try_for_each(|c| set(&mut c.tls_ca, Some(v.path()?))),
        |s| path(s.shared_cache.as_ref()?.tls_ca.as_ref()?)).needs("shared-cache"),
    Key::<Server>::new("shared-cache-prefix",
        |s, v| s.shared_cache.iter_mut().try_for_each(|c| c.read_prefix(v)),
        |s| Some(s.shared_cache.as_ref()?.prefix.as_str().into())).needs("shared-cache"),
];

/// [`NAME`] has no row, because it may list several names and so make several zones.
#[rustfmt::skip]
pub static ZONE_KEYS: &[Key<Zone>] = &[
    Key::new(UPSTREAMS,
        upstreams,
        |z| strings(&z.written_upstreams).or_else(|| strings(&z.upstreams))),
    Key::new(UPSTREAM_ORDER,
        |z, v| set(&mut z.upstream_order, v.choice(UPSTREAM_ORDERS)?),
        |z| chosen(UPSTREAM_ORDERS, &z.upstream_order)),
    Key::new(DISCOVERY,
        |z, v| set(&mut z.policy, Policy::defaults(v.flag()?)),
        |z| Some(z.policy.discovery.into())),
    Key::new(SENTINEL,
        |z, v| set(&mut z.sentinel, Some(zone_name::domain(&v.text()?)?)),
        |z| Some(zone_name::show(z.sentinel.as_ref()?).into())),
    Key::new(TLS_CA,
        |z, v| set(&mut z.tls.ca, Some(v.path()?)),
        |z| path(z.tls.ca.as_ref()?)),
    Key::<Zone>::new(TLS_CLIENT_CERT,
        |z, v| set(&mut z.tls.identity.get_or_insert_default().cert, v.path()?),
        |z| path(&z.tls.identity.as_ref()?.cert)).needs(TLS_CLIENT_KEY),
    Key::<Zone>::new(TLS_CLIENT_KEY,
        |z, v| set(&mut z.tls.identity.get_or_insert_default().key, v.path()?),
        |z| path(&z.tls.identity.as_ref()?.key)).needs(TLS_CLIENT_CERT),
    Key::new("watch",
        |z, v| set(&mut z.watch, Some(watch::parse(&v.text()?, v.source.host)?)),
        |z| Some(z.watch.as_ref()?.to_string().into())),
    Key::<Zone>::new(WATCH_TOKEN_FILE,
        |z, v| z.watch.iter_mut().try_for_each(|w| set(&mut w.token_file, Some(v.path()?))),
        |z| path(z.watch.as_ref()?.token_file.as_ref()?)).needs("watch"),
    Key::new("probe",
        |z, v| set(&mut z.probe, probe(v)?),
        |z| chosen(PROBES, &z.probe)),
    Key::new("probe-ports",
        |z, v| set(&mut z.probe_ports, v.list(|item| item.number(1..=u16::MAX))?),
        |z| list(z.probe_ports.iter().map(|&port| i64::from(port)))),
];

/// A zone that has one of these is answered by holdfast itself.
#[rustfmt::skip]
pub static LOCAL_ZONE_KEYS: &[Key<LocalZone>] = &[
    Key::new(RECORDS,
        |z, v| set(&mut z.records, lines::read(v)?),
        |z| z.file.is_none().then(|| Vec::from_iter(z.records.iter().map(|l| &*l.text)).into())),
    Key::new(FILE,
        |z, v| set(&mut z.file, Some(v.path()?)),
        |z| path(z.file.as_ref()?)),
];

#[rustfmt::skip]
pub static POLICY_KEYS: &[Key<Policy>] = &[
    Key::<Policy>::new(SERVE_STALE_TTL,
        |p, v| set(&mut p.serve_stale_ttl, stale_window(v)?),
        |p| duration(p.serve_stale_ttl)).alias("serve-expired-ttl"),
    Key::<Policy>::new(SERVE_STALE_CLIENT_TIMEOUT,
        |p, v| set(&mut p.client_timeout, client_timeout(v)?),
        |p| match p.client_timeout {
            ClientTimeout::Fixed(timeout) => duration(timeout),
            ClientTimeout::Auto => Some("auto".into()),
        }).alias("serve-expired-client-timeout"),
    Key::<Policy>::new(SERVE_STALE_REPLY_TTL,
        |p, v| set(&mut p.reply_ttl, v.ttl()?),
        |p| ttl(p.reply_ttl)).alias("serve-expired-reply-ttl"),
    Key::new(SERVE_EXPIRED,
        |p, v| if v.flag()? { Ok(()) } else { set(&mut p.serve_stale_ttl, Duration::ZERO) },
        |_| None),
    Key::new("serve-expired-ttl-reset",
        |_, v| if v.flag()? { Err(NO_WINDOW_RESET.to_owned()) } else { Ok(()) },
        |_| None),
    Key::new("stale-zero-ttl",
        |p, v| set(&mut p.stale_zero_ttl, v.flag()?),
        |p| Some(p.stale_zero_ttl.into())),
    Key::new(PREFETCH,
        |p, v| set(&mut p.prefetch, v.flag()?),
        |p| Some(p.prefetch.into())),
    Key::new("keep-warm",
        |p, v| set(&mut p.keep_warm, v.duration()?),
        |p| duration(p.keep_warm)),
    Key::new("retry-interval",
        |p, v| set(&mut p.retry_interval, v.duration()?),
        |p| duration(p.retry_interval)),
    Key::new("upstream-timeout",
        |p, v| set(&mut p.upstream_timeout, not_zero(v)?),
        |p| duration(p.upstream_timeout)),
    Key::new("replica-grace",
        |p, v| set(&mut p.replica_grace, v.duration()?),
        |p| duration(p.replica_grace)),
    Key::new(MIN_TTL,
        |p, v| set(&mut p.min_ttl, v.ttl()?),
        |p| ttl(p.min_ttl)),
    Key::new(MAX_TTL,
        |p, v| set(&mut p.max_ttl, v.ttl()?),
        |p| ttl(p.max_ttl)),
    Key::new(MAX_NEGATIVE_TTL,
        |p, v| set(&mut p.max_negative_ttl, v.ttl()?),
        |p| ttl(p.max_negative_ttl)),
    Key::new("rotate",
        |p, v| set(&mut p.rotate, v.flag()?),
        |p| Some(p.rotate.into())),
    Key::new("wipe-guard",
        |p, v| set(&mut p.wipe_guard, v.flag()?),
        |p| Some(p.wipe_guard.into())),
    Key::new("serve-stale-over-negative",
        |p, v| set(&mut p.stale_over_negative, v.duration()?),
        |p| duration(p.stale_over_negative)),
    Key::new("unknown-in-outage",
        |p, v| set(&mut p.unknown_in_outage, v.choice(UNKNOWN_IN_OUTAGE)?),
        |p| chosen(UNKNOWN_IN_OUTAGE, &p.unknown_in_outage)),
    Key::new("share",
        |p, v| set(&mut p.share, v.flag()?),
        |p| Some(p.share.into())),
];

/// Where in a file a key stands.
#[derive(Clone, Copy, PartialEq)]
pub enum Scope {
    Top,
    Zone,
}

impl Scope {
    pub fn keys(self) -> impl Iterator<Item = Spec> {
        let (first, own): (_, Vec<_>) = match self {
            Self::Top => (ZONE, specs(SERVER_KEYS).collect()),
            Self::Zone => (NAME, specs(ZONE_KEYS).chain(specs(LOCAL_ZONE_KEYS)).collect()),
        };
        [Spec::new(first)].into_iter().chain(own).chain(specs(POLICY_KEYS))
    }

    pub fn find(self, spelling: &str) -> Option<Spec> {
        self.keys().find(|spec| spec.spellings().any(|known| known == spelling))
    }
}

impl Spec {
    const fn new(name: &'static str) -> Self {
        Self { name, alias: None, needs: None }
    }

    pub fn spellings(self) -> impl Iterator<Item = &'static str> {
        [self.name].into_iter().chain(self.alias)
    }
}

impl<T> Key<T> {
    const fn new(name: &'static str, read: Read<T>, show: Show<T>) -> Self {
        let spec = Spec::new(name);
        Self { spec, read, show }
    }

    const fn alias(mut self, alias: &'static str) -> Self {
        self.spec.alias = Some(alias);
        self
    }

    const fn needs(mut self, other: &'static str) -> Self {
        self.spec.needs = Some(other);
        self
    }
}

pub const NO_ENDLESS_WINDOW: &str = "0 would mean no limit, and stale data always has one; \
    give a duration, or serve-stale-ttl = 0 for no stale answers";
pub const NO_WINDOW_RESET: &str = "only new data moves the stale window, or a name that is \
    asked for would be served for ever; raise serve-stale-ttl instead";

const LOG_LEVELS: &[(&str, Level)] = &[
    ("error", Level::ERROR),
    ("warn", Level::WARN),
    ("info", Level::INFO),
    ("debug", Level::DEBUG),
    ("trace", Level::TRACE),
];
const LOG_FORMATS: &[(&str, LogFormat)] = &[("text", LogFormat::Text), ("json", LogFormat::Json)];
const UPSTREAM_ORDERS: &[(&str, UpstreamOrder)] =
    &[("quickest", UpstreamOrder::Quickest), ("listed", UpstreamOrder::Listed)];
const UNKNOWN_IN_OUTAGE: &[(&str, UnknownInOutage)] =
    &[("servfail", UnknownInOutage::Servfail), ("nxdomain", UnknownInOutage::Nxdomain)];
const PROBES: &[(&str, Probe)] =
    &[("off", Probe::Off), ("stale", Probe::Stale), ("always", Probe::Always)];

/// The zones that a list of domains and networks stands for.
pub fn zone_names(value: Value<'_>) -> Result<Vec<Name>, String> {
    Ok(value.list(|item| zone_name::parse(&item.text()?))?.concat())
}

fn specs<T>(keys: &[Key<T>]) -> impl Iterator<Item = Spec> {
    keys.iter().map(|key| key.spec)
}

fn set<T>(field: &mut T, value: T) -> Result<(), String> {
    *field = value;
    Ok(())
}

fn upstreams(zone: &mut Zone, value: Value<'_>) -> Result<(), String> {
    let written = value.list(|item| upstream::parse_written(&item.text()?, item.source.host))?;
    if written.len() > MAX_UPSTREAMS {
        return Err(format!("expected at most {MAX_UPSTREAMS} upstreams, found {}", written.len()));
    }
    zone.upstreams = written.iter().filter_map(Written::with_address).collect();
    set(&mut zone.written_upstreams, not_empty(written)?)
}

fn local_domains(value: Value<'_>) -> Result<Vec<Name>, String> {
    let mut domains = zone_names(value)?;
    let mut seen = HashSet::new();
    domains.retain(|domain| seen.insert(domain.clone()));
    match domains.len() {
        ..=MAX_ITEMS => Ok(domains),
        count => Err(format!("expected at most {MAX_ITEMS} domains, found {count}")),
    }
}

fn probe(value: Value<'_>) -> Result<Probe, String> {
    match value::flag(&value.text()?) {
        Some(false) => Ok(Probe::Off),
        _ => value.choice(PROBES),
    }
}

fn stale_window(value: Value<'_>) -> Result<Duration, String> {
    let window = value.duration()?;
    if window.is_zero() && value.key != SERVE_STALE_TTL {
        return Err(NO_ENDLESS_WINDOW.to_owned());
    }
    Ok(window)
}

fn client_timeout(value: Value<'_>) -> Result<ClientTimeout, String> {
    match value.text()? {
        text if text.eq_ignore_ascii_case("auto") => Ok(ClientTimeout::Auto),
        text => units::duration(&text, "ms").map(ClientTimeout::Fixed),
    }
}

fn not_zero(value: Value<'_>) -> Result<Duration, String> {
    match value.duration()? {
        Duration::ZERO => Err(expected("a duration above zero", &value.text()?)),
        duration => Ok(duration),
    }
}

fn not_empty<T>(items: Vec<T>) -> Result<Vec<T>, String> {
    if items.is_empty() {
        return Err("expected at least one item, found an empty list".to_owned());
    }
    Ok(items)
}

fn list(items: impl Iterator<Item: Into<toml::Value>>) -> Option<toml::Value> {
    let items: Vec<_> = items.collect();
    (!items.is_empty()).then(|| items.into())
}

fn strings(items: &[impl ToString]) -> Option<toml::Value> {
    list(items.iter().map(ToString::to_string))
}

fn path(path: &Path) -> Option<toml::Value> {
    Some(path.display().to_string().into())
}

fn duration(duration: Duration) -> Option<toml::Value> {
    Some(show_duration(duration).into())
}

fn ttl(seconds: u32) -> Option<toml::Value> {
    duration(Duration::from_secs(seconds.into()))
}

fn chosen<T: PartialEq>(options: &[(&str, T)], choice: &T) -> Option<toml::Value> {
    let (name, _) = options.iter().find(|(_, option)| option == choice)?;
    Some((*name).into())
}
