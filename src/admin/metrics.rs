//! The metrics, read from the counters at each scrape. No label comes from a query.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;

use prometheus::proto::{self, MetricFamily, MetricType};
use strum::VariantArray;

use super::context::{Admin, Event};
use super::status::upstreams;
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
                scope.with("state", state).gauge(
                    "watches",
                    "Services being watched.",
                    count as f64,
                );
            }
            let oldest =
                summary.services.iter().filter_map(|watch| watch.since_proof).fold(0.0, f64::max);
            scope.gauge(
                "watch_proof_age_seconds",
                "The longest time since a watch's last proof.",
                oldest,
            );
            scope.tally(
                "watch_events_total",
                "Changes, differences and errors that watches saw.",
                "event",
                &watches.counts,
            );
        }
        if let Some(prober) = self.discovery.prober(zone) {
            scope.tally("probes_total", "Connects to members.", "result", &prober.results);
            scope.gauge(
                "dead_members",
                "Members that fail their probes.",
                prober.dead_members().len() as f64,
            );
        }
    }

    fn process(&self, scope: &mut Scope<'_>) {
        let (resolver, now) = (&self.resolver, self.resolver.clock.now());
        scope.with("version", env!("CARGO_PKG_VERSION")).gauge(
            "build_info",
            "The running version.",
            1.0,
        );
        scope.gauge("uptime_seconds", "Time since start.", now.since(self.started).as_secs_f64());
        scope.tally(
            "unresolved_queries_total",
            "Queries dealt with outside any zone.",
            "reason",
            &resolver.unresolved,
        );
        scope.gauge(
            "vetoed_addresses",
            "Addresses under a veto.",
            resolver.vetoes.list(now).len() as f64,
        );
        scope.counter(
            "unsent_replies_total",
            "UDP replies the kernel would not take.",
            self.unsent.load(Relaxed),
        );
        for connections in &self.connections {
            let mut scope = scope.with("kind", connections.kind);
            scope.gauge("connections", "Open connections.", connections.count() as f64);
            scope.tally(
                "connections_closed_total",
                "Connections ended or refused by a limit.",
                "reason",
                &connections.closed,
            );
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
        scope.counter(
            "log_lines_dropped_total",
            "Log lines lost to the rate limit or a blocked stderr.",
            dropped,
        );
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
    scope.histogram(
        "client_latency_seconds",
        "How long clients waited; 0 if answered at once.",
        latency,
    );
    scope.tally("queries_total", "Queries, by how they ended.", "outcome", &stats.outcomes);
    scope.tally(
        "stale_answers_total",
        "Stale answers, in the zone of their first stale link.",
        "reason",
        &stats.stale,
    );
    scope.histogram("stale_age_seconds", "The age of stale answers.", stats.stale_age.read());
    scope.gauge("waiting_clients", "Clients waiting for upstream.", zone.waiting_clients() as f64);
    scope.tally("shed_total", "Work that a limit turned away.", "limit", &stats.shed);
}

fn upstream(scope: &mut Scope<'_>, zone: &Zone) {
    let stats = &zone.refresher.stats;
    scope.tally(
        "refreshes_total",
        "Refreshes started, prefetches among them.",
        "cause",
        &stats.refreshes,
    );
    scope.tally(
        "refresh_failures_total",
        "Refreshes that brought nothing new.",
        "reason",
        &stats.failures,
    );
    scope.gauge("refreshes_in_flight", "Refreshes under way.", zone.refresher.in_flight() as f64);
    scope.histogram(
        "upstream_latency_seconds",
        "How long answered refreshes took.",
        stats.upstream_latency.read(),
    );
    let timeout = zone.refresher.context.load().client_timeout();
    scope.gauge("client_timeout_seconds", "The client timeout in force.", timeout.as_secs_f64());
    for server in upstreams(zone) {
        let mut scope = scope.with("upstream", &server.address);
        scope.gauge(
            "upstream_up",
            "0 while the upstream answers nothing at all.",
            f64::from(server.up),
        );
        if let Some(millis) = server.latency_ms {
            scope.gauge(
                "upstream_round_trip_seconds",
                "The upstream's smoothed round trip.",
                millis / 1e3,
            );
        }
    }
}

fn cache(scope: &mut Scope<'_>, zone: &Zone) {
    let usage = zone.store.usage();
    scope.gauge(
        "cache_entries",
        "Entries cached; those of one name count as one.",
        usage.names as f64,
    );
    scope.gauge("cache_bytes", "Memory that the entries take.", usage.bytes as f64);
    scope.gauge(
        "cache_capacity_bytes",
        "The zone's share of cache-size.",
        zone.store.capacity() as f64,
    );
    scope.counter("cache_evictions_total", "Names evicted to make room.", usage.evictions);
}

type Families = BTreeMap<&'static str, MetricFamily>;

/// Adds samples that share some labels.
struct Scope<'a> {
    families: &'a mut Families,
    labels: Vec<(&'static str, &'a str)>,
}

impl Scope<'_> {
    fn with<'a>(&'a mut self, label: &'static str, value: &'a str) -> Scope<'a> {
        let labels = [&self.labels[..], &[(label, value)]].concat();
        Scope { families: self.families, labels }
    }

    fn tally<E>(&mut self, name: &'static str, help: &str, label: &'static str, tally: &Tally<E>)
    where
        E: VariantArray + Copy + PartialEq + Into<&'static str>,
    {
        for (variant, count) in tally.iter() {
            self.with(label, variant.into()).counter(name, help, count);
        }
    }

    fn counter(&mut self, name: &'static str, help: &str, value: u64) {
        let mut counter = proto::Counter::default();
        counter.set_value(value as f64);
        self.sample(name, help, MetricType::COUNTER).set_counter(counter);
    }

    fn gauge(&mut self, name: &'static str, help: &str, value: f64) {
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
