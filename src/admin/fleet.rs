//! The shared cache in `status`, `explain` and the metrics.

use std::sync::atomic::Ordering::Relaxed;

use strum::VariantArray;

use super::context::Admin;
use super::metrics::Scope;
use super::protocol::{Explained, SharedCacheStatus, seconds};
use crate::fleet::Condition;
use crate::wire::{Name, Question};

impl Admin {
    pub(super) fn fleet_status(&self) -> Option<SharedCacheStatus> {
        let fleet = &self.resolver.fleet;
        let (settings, health) = (fleet.settings()?, fleet.health());
        let routes = self.resolver.routes();
        let sharing = routes.zones().iter().filter(|zone| zone.refresher.sharing.load().is_some());
        Some(SharedCacheStatus {
            addresses: settings.addresses.iter().map(ToString::to_string).collect(),
            prefix: settings.prefix,
            zones: sharing.map(|zone| zone.label()).collect(),
            state: <&str>::from(health.condition()).to_owned(),
            since: seconds(self.resolver.clock.now().since(health.since)),
            error: health.error().map(str::to_owned),
            queued_writes: fleet.queued_writes(),
            unsent_flushes: fleet.unsent_flushes(),
            answers: fleet.stats().answers.load(Relaxed),
            ignored: fleet.stats().ignored.total(),
        })
    }

    /// Adds what the shared cache may do for a client whose chain lacks its last link.
    pub(super) fn explain_fleet(&self, question: &Question, mut explained: Explained) -> Explained {
        let missing = explained
            .links
            .last()
            .filter(|link| link.entry.as_ref().is_none_or(|it| it.window_left == 0.0));
        let would_wait = missing.and_then(|link| {
            let question = Question { name: link.name.parse::<Name>().ok()?, ..*question };
            let routes = self.resolver.routes();
            let zone = routes.zone_for(question.name.view(), question.qtype)?;
            let sharing = zone.refresher.sharing.load_full().filter(|it| it.covers(&question))?;
            Some(sharing.zone.would_wait(&question.name, self.resolver.clock.now()))
        });
        let copy = "the fleet's answer if the shared cache has one";
        match (would_wait, explained.outcome.as_str()) {
            (Some(true), "wait") => {
                explained.description += &format!(". If upstream is late or fails, it gets {copy}")
            }
            (Some(true), "servfail") => {
                explained.description =
                    format!("{copy}, or else {}", explained.description.replace(" at once", ""));
                explained.outcome = "wait".to_owned();
            }
            _ => {}
        }
        explained
    }

    pub(super) fn fleet_metrics(&self, scope: &mut Scope<'_>) {
        let fleet = &self.resolver.fleet;
        if fleet.settings().is_none() {
            return;
        }
        let (condition, stats) = (fleet.health().condition(), fleet.stats());
        let help = "0 unless the shared cache takes reads and writes in time.";
        scope.gauge("shared_cache_up", help, f64::from(condition == Condition::Up));
        for &each in Condition::VARIANTS {
            let help = "1 for the state that the shared cache is in.";
            scope.with("state", each.into()).gauge(
                "shared_cache_state",
                help,
                f64::from(each == condition),
            );
        }
        let help = "Requests to the shared cache's server.";
        scope.tally("shared_cache_requests_total", help, "operation", &stats.requests);
        let help = "Requests that the server rejected or did not answer.";
        scope.tally("shared_cache_failures_total", help, "operation", &stats.failures);
        let help = "Names read from the shared cache.";
        scope.tally("shared_cache_reads_total", help, "result", &stats.reads);
        let help = "Names written to the shared cache.";
        scope.tally("shared_cache_writes_total", help, "result", &stats.writes);
        let help = "Values of the shared cache that failed a check.";
        scope.tally("shared_cache_ignored_total", help, "reason", &stats.ignored);
        let help = "Stale answers with a link from the fleet.";
        scope.counter("shared_cache_answers_total", help, stats.answers.load(Relaxed));
        let help = "Names waiting to be written.";
        scope.gauge("shared_cache_queued_writes", help, fleet.queued_writes() as f64);
    }
}
