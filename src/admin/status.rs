//! Builds the reply to `holdfast status`: the upstreams, entries and watches of each zone.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::net::SocketAddr;
use std::time::Duration;

use super::context::Admin;
use super::protocol::{
    DisputeStatus, GuardStatus, HostNameStatus, LocalStatus, OldestStale, Status, UpstreamStatus,
    WatchStatus, WatchSummary, ZoneStatus, millis, seconds,
};
use crate::answer::{Outcome, Zone};
use crate::cache::Freshness;
use crate::config::{Found, zone_name};
use crate::discovery::watch::WatchCount;
use crate::local::Summary;
use crate::wire::{Name, NameRef};

/// A stale entry counts as being served if it was asked for this recently.
const RECENTLY: Duration = Duration::from_secs(60);

impl Admin {
    pub(super) fn status(&self) -> Status {
        Status {
            shared_cache: self.fleet_status(),
            version: env!("CARGO_PKG_VERSION").to_owned(),
            uptime: seconds(self.resolver.clock.now().since(self.started)),
            zones: self
                .resolver
                .routes()
                .zones()
                .iter()
                .map(|zone| self.zone_status(zone))
                .collect(),
            local: self.resolver.routes().local.summaries().map(local_status).collect(),
        }
    }

    fn zone_status(&self, zone: &Zone) -> ZoneStatus {
        let (policy, now) = (&zone.config().policy, zone.clock.now());
        let (mut fresh_entries, mut stale_entries, mut oldest_stale) = (0, 0, None::<OldestStale>);
        let mut served_stale_entries = 0;
        let Ok(()) = zone.store.for_each::<Infallible>(|name, entries| {
            for entry in entries {
                let age = match entry.freshness(policy, now) {
                    Freshness::Stale { age, .. } => seconds(age),
                    fresh_or_gone => {
                        fresh_entries += u64::from(fresh_or_gone != Freshness::Expired);
                        continue;
                    }
                };
                let is_served = zone.refresher.is_serving_stale(name, entry, now);
                stale_entries += 1;
                served_stale_entries += u64::from(is_served);
                if now < entry.last_asked.get() + RECENTLY
                    && oldest_stale.as_ref().is_none_or(|oldest| oldest.age < age)
                    && is_served
                {
                    oldest_stale = Some(OldestStale {
                        name: name.to_string(),
                        qtype: entry.qtype.to_string(),
                        age,
                    });
                }
            }
            Ok(())
        });
        let outcomes = &zone.stats.outcomes;
        let (hits, queries) = (outcomes.get(Outcome::Hit), outcomes.total());
        ZoneStatus {
            name: zone.label(),
            discovery: policy.discovery,
            upstreams: upstreams(zone),
            upstreams_kept: zone.config().name.is_root() && self.process.keeps_nameservers(),
            host_names: host_names(zone),
            client_timeout_ms: millis(zone.refresher.context.load().client_timeout()),
            fresh_entries,
            stale_entries,
            served_stale_entries,
            bytes: zone.store.usage().bytes,
            capacity_bytes: zone.store.capacity(),
            queries,
            stale_answers: outcomes.get(Outcome::Stale),
            failures: outcomes.get(Outcome::Failure),
            hit_share: (queries > 0).then(|| hits as f64 / queries as f64),
            oldest_stale,
            watch: self.watch_summary(zone, None),
            dead_members: self.dead_members(zone),
            guarded: guarded(zone),
            disputes: disputes(zone),
        }
    }

    /// The zone's watches, or only the one that covers `name`.
    pub(super) fn watch_summary(&self, zone: &Zone, name: Option<&Name>) -> Option<WatchSummary> {
        let (watches, now) = (self.discovery.watches(zone)?, zone.clock.now());
        let states = name.map_or_else(
            || watches.states(now),
            |name| Vec::from_iter(watches.of(name).map(|watch| watch.state(now))),
        );
        let services = states.into_iter().map(|state| WatchStatus {
            service: state.service,
            live: state.failure.is_none(),
            since_proof: state.last_proof.map(|proof| seconds(now.since(proof))),
            error: state.failure,
        });
        Some(WatchSummary {
            differences: watches.shared.counts.get(WatchCount::Difference),
            services: services.collect(),
        })
    }

    pub(super) fn dead_members(&self, zone: &Zone) -> Vec<SocketAddr> {
        self.discovery.prober(zone).into_iter().flat_map(|prober| prober.dead_members()).collect()
    }
}

pub(super) fn guarded(zone: &Zone) -> Vec<GuardStatus> {
    let now = zone.clock.now();
    let guarded = zone.refresher.guard.guarded(now).into_iter().map(|guarded| GuardStatus {
        domain: label(guarded.domain.view()),
        reason: guarded.doubt.to_string(),
        since_evidence: seconds(now.since(guarded.last_evidence)),
    });
    guarded.collect()
}

fn disputes(zone: &Zone) -> Vec<DisputeStatus> {
    let mut disputes = zone.refresher.replicas.recent_disputes(zone.clock.now());
    disputes.sort_by(|(a, _), (b, _)| a.cmp(b));
    let disputes = disputes.into_iter().map(|(question, dispute)| DisputeStatus {
        name: question.name.to_string(),
        qtype: question.qtype.to_string(),
        upstreams: dispute.dissenters.iter().map(ToString::to_string).collect(),
        tie: !dispute.decided,
    });
    disputes.collect()
}

pub fn upstreams(zone: &Zone) -> Vec<UpstreamStatus> {
    let upstreams = zone.upstreams();
    let servers = upstreams.servers().iter().map(|server| UpstreamStatus {
        address: server.upstream.to_string(),
        up: !server.health.is_down(zone.clock.now()),
        latency_ms: server.health.latency().map(millis),
        error: server.last_error().as_deref().map(str::to_owned),
    });
    servers.collect()
}

/// Each name once, in alphabetical order.
pub fn host_names(zone: &Zone) -> Vec<HostNameStatus> {
    let config = zone.config();
    let found =
        BTreeMap::from_iter(config.host_names().map(|host| (host.to_string(), host.found())));
    let status = |(name, Found { addresses, error })| HostNameStatus { name, addresses, error };
    found.into_iter().map(status).collect()
}

/// A zone's name as the configuration spells it.
pub fn label(name: NameRef<'_>) -> String {
    zone_name::show(&name.to_hickory())
}

fn local_status(Summary { kind, name, file, records, problems }: Summary<'_>) -> LocalStatus {
    LocalStatus {
        kind: kind.to_owned(),
        name: name.map(label),
        file: file.map(|file| file.display().to_string()),
        records,
        problems: problems.to_vec(),
    }
}
