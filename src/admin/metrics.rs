//! The metrics, read from the counters at each scrape. No label comes from a query.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;

use prometheus::proto::{self, MetricFamily, MetricType};
use strum::VariantArray;

use super::context::{Admin, Event};
use super::status::{host_names, upstreams};
use crate::answer::Zone;
use crate::base::counters::{Distribution, Tally};

impl Admin {
    /// In Prometheus's text format.
    pub(super) fn metrics(&self) -> prometheus::Result<String> {
        let mut families = Families::new();
        for zone in self.resolver.routes().zones() {
            let label = zone.label();
            let mut scope = Scope { families: &mut families, labels: vec![("zone", &label)] };
            queries(&mut scope, zone);
            upstream(&mut scope, zone);
            cache(&mut scope, zone);
            self.discovery(&mut scope, zone);
        }
        self.process(&mut Scope { families: &mut families, labels: Vec::new() });
        prometheus::TextEncoder::new().encode_to_string(&Vec::from_iter(families.into_values()))
    }

    fn discovery(&self, scope: &mut Scope<'_>, zone: &Zone) {
        if let Some((watches, summary)) =
            self.discovery.watches(zone).zip(self.watch_summary(zone, None))
        {
            for (state, live) in [("live", true), ("broken", false)] {
                let count = summary.services.iter().filter(|watch| watch.live == live).count();
                let help = "Services being watched.";
                scope.with("state", state).gauge("watches", help, count as f64);
            }
            let oldest =
                summary.services.iter().filter_map(|watch| watch.since_proof).fold(0.0, f64::max);
            let help = "The longest time since a watch's last proof.";
            scope.gauge("watch_proof_age_seconds", help, oldest);
            let help = "Changes, differences and errors that watches saw.";
            scope.tally("watch_events_total", help, "event", &watches.shared.counts);
        }
        if let Some(prober) = self.discovery.prober(zone) {
            scope.tally("probes_total", "Connects to members.", "result", &prober.results);
            let help = "Members that fail their probes.";
            scope.gauge("dead_members", help, prober.dead_members().len() as f64);
        }
    }

    fn process(&self, scope: &mut Scope<'_>) {
        let (resolver, now) = (&self.resolver, self.resolver.clock.now());
        self.fleet_metrics(scope);
        let help = "The running version.";
        scope.with("version", env!("CARGO_PKG_VERSION")).gauge("build_info", help, 1.0);
        scope.gauge("uptime_seconds", "Time since start.", now.since(self.started).as_secs_f64());
        let help = "Queries dealt with outside any zone.";
        scope.tally("unresolved_queries_total", help, "reason", &resolver.unresolved);
        let help = "1 while resolv.conf lists no usable nameserver, and the last ones are kept.";
        scope.gauge("nameservers_kept", help, f64::from(self.process.keeps_nameservers()));
        let local = &resolver.routes().local;
        let records: usize = local.summaries().map(|source| source.records).sum();
        scope.gauge("local_records", "Records of local data.", records as f64);
        let help = "Warnings about local data, such as a hosts file that cannot be read.";
        scope.gauge("local_problems", help, local.warnings().count() as f64);
        let help = "Addresses under a veto.";
        scope.gauge("vetoed_addresses", help, resolver.vetoes.list(now).len() as f64);
        let help = "UDP replies the kernel would not take.";
        scope.counter("unsent_replies_total", help, self.unsent.load(Relaxed));
        for connections in &self.connections {
            let mut scope = scope.with("kind", connections.kind);
            scope.gauge("connections", "Open connections.", connections.count() as f64);
            let help = "Connections ended or refused by a limit.";
            scope.tally("connections_closed_total", help, "reason", &connections.closed);
        }
        for (name, help, ok, failed) in [
            (
                "reloads_total",
                "Reloads of the configuration.",
                Event::Reloaded,
                Event::ReloadFailed,
            ),
            ("snapshots_total", "Writes of the state file.", Event::Saved, Event::SaveFailed),
        ] {
            scope.with("result", "ok").counter(name, help, self.events.get(ok));
            scope.with("result", "failed").counter(name, help, self.events.get(failed));
        }
        let dropped = self.events.get(Event::LogLineDropped);
        let help = "Log lines lost to the rate limit or a blocked stderr.";
        scope.counter("log_lines_dropped_total", help, dropped);
    }
}

fn queries(scope: &mut Scope<'_>, zone: &Zone) {
    let stats = &zone.stats;
    // A query counts its outcome before its wait. Reading the two in the other order ensures that
    // there are never more waits than outcomes.
    let mut latency = stats.client_wait.read();
    // An answer given at once is not timed: that would cost a hit a second look at the clock.
    let at_once = stats.outcomes.total().saturating_sub(latency.count);
    latency.buckets.iter_mut().for_each(|(_, count)| *count += at_once);
    latency.count += at_once;
    let help = "How long clients waited; 0 if answered at once.";
    scope.histogram("client_latency_seconds", help, latency);
    scope.tally("queries_total", "Queries, by how they ended.", "outcome", &stats.outcomes);
    let help = "Stale answers, in the zone of their first stale link.";
    scope.tally("stale_answers_total", help, "reason", &stats.stale);
    scope.histogram("stale_age_seconds", "The age of stale answers.", stats.stale_age.read());
    scope.gauge("waiting_clients", "Clients waiting for upstream.", zone.waiting_clients() as f64);
    scope.tally("shed_total", "Work that a limit turned away.", "limit", &stats.shed);
}

fn upstream(scope: &mut Scope<'_>, zone: &Zone) {
    let stats = &zone.refresher.stats;
    let help = "Refreshes started, prefetches among them.";
    scope.tally("refreshes_total", help, "cause", &stats.refreshes);
    let help = "Refreshes that brought nothing new.";
    scope.tally("refresh_failures_total", help, "reason", &stats.failures);
    scope.gauge("refreshes_in_flight", "Refreshes under way.", zone.refresher.in_flight() as f64);
    let help = "How long answered refreshes took.";
    scope.histogram("upstream_latency_seconds", help, stats.upstream_latency.read());
    let timeout = zone.refresher.context.load().client_timeout();
    scope.gauge("client_timeout_seconds", "The client timeout in force.", timeout.as_secs_f64());
    let failing = host_names(zone).iter().filter(|host| host.error.is_some()).count();
    let help = "Host names of upstreams and watches whose last lookup failed.";
    scope.gauge("failing_host_names", help, failing as f64);
    let now = zone.clock.now();
    let help = "Parts of the zone, such as datacenters, whose denials are doubted.";
    scope.gauge("guarded_domains", help, zone.refresher.guard.guarded(now).len() as f64);
    let help = "Questions that the upstreams have answered differently in the last minute.";
    scope.gauge(
        "disputed_questions",
        help,
        zone.refresher.replicas.recent_disputes(now).len() as f64,
    );
    for server in upstreams(zone) {
        let mut scope = scope.with("upstream", &server.address);
        let help = "0 while the upstream answers nothing at all.";
        scope.gauge("upstream_up", help, f64::from(server.up));
        if let Some(millis) = server.latency_ms {
            let help = "The upstream's smoothed round trip.";
            scope.gauge("upstream_round_trip_seconds", help, millis / 1e3);
        }
    }
}

fn cache(scope: &mut Scope<'_>, zone: &Zone) {
    let usage = zone.store.usage();
    let help = "Entries cached; those of one name count as one.";
    scope.gauge("cache_entries", help, usage.names as f64);
    scope.gauge("cache_bytes", "Memory that the entries take.", usage.bytes as f64);
    let help = "The zone's share of cache-size.";
    scope.gauge("cache_capacity_bytes", help, zone.store.capacity() as f64);
    scope.counter("cache_evictions_total", "Names evicted to make room.", usage.evictions);
}

type Families = BTreeMap<&'static str, MetricFamily>;

/// Adds samples that share some labels.
pub(super) struct Scope<'a> {
    families: &'a mut Families,
    labels: Vec<(&'static str, &'a str)>,
}

impl Scope<'_> {
    pub fn with<'a>(&'a mut self, label: &'static str, value: &'a str) -> Scope<'a> {
        let labels = [&self.labels[..], &[(label, value)]].concat();
        Scope { families: self.families, labels }
    }

    pub fn tally<E>(
        &mut self,
        name: &'static str,
        help: &str,
        label: &'static str,
        tally: &Tally<E>,
    ) where
        E: VariantArray + Copy + PartialEq + Into<&'static str>,
    {
        for (variant, count) in tally.iter() {
            self.with(label, variant.into()).counter(name, help, count);
        }
    }

    pub fn counter(&mut self, name: &'static str, help: &str, value: u64) {
        let mut counter = proto::Counter::default();
        counter.set_value(value as f64);
        self.sample(name, help, MetricType::COUNTER).set_counter(counter);
    }

    pub fn gauge(&mut self, name: &'static str, help: &str, value: f64) {
        let mut gauge = proto::Gauge::default();
        gauge.set_value(value);
        self.sample(name, help, MetricType::GAUGE).set_gauge(gauge);
    }

    fn histogram(&mut self, name: &'static str, help: &str, values: Distribution) {
        let buckets = values.buckets.into_iter().map(|(bound, count)| {
            let mut bucket = proto::Bucket::default();
            bucket.set_upper_bound(bound.as_secs_f64());
            bucket.set_cumulative_count(count);
            bucket
        });
        let mut histogram = proto::Histogram::default();
        histogram.set_bucket(buckets.collect());
        histogram.set_sample_count(values.count);
        histogram.set_sample_sum(values.sum.as_secs_f64());
        self.sample(name, help, MetricType::HISTOGRAM).set_histogram(histogram);
    }

    fn sample(&mut self, name: &'static str, help: &str, kind: MetricType) -> &mut proto::Metric {
        let family = self.families.entry(name).or_insert_with(|| {
            let mut family = MetricFamily::default();
            family.set_name(format!("holdfast_{name}"));
            family.set_help(help.to_owned());
            family.set_field_type(kind);
            family
        });
        let labels = self.labels.iter().map(|&(name, value)| {
            let mut pair = proto::LabelPair::default();
            pair.set_name(name.to_owned());
            pair.set_value(value.to_owned());
            pair
        });
        family.mut_metric().push_mut(proto::Metric::from_label(labels.collect()))
    }
}
