//! What a resolver takes at rest, and under a flood.

use std::thread;
use std::time::Duration;

use super::rig::{NAMES, Rig};
use crate::lineup::{Lineup, interleave};
use crate::options::Options;
use crate::report::Bound::AtMost;
use crate::report::Table;
use crate::report::format::{MIB, count, mebibytes, percent, times};
use crate::resolver::{Program, Resolver, Setup};
use crate::stats::Sample;

pub fn idle(options: &Options) -> Table {
    let rest = options.turn * 50;
    let start = |resolver: &_| Rig::start(resolver, &Setup::PLAIN)?.filled(NAMES);
    let rigs = Lineup::new(options.resolvers(Program::CACHES), start);
    // Work left over from filling the cache is not idling.
    thread::sleep(Duration::from_secs(2));
    let before = rigs.then(|rig| Ok((rig, rig.server.process.cpu_time()?)));
    thread::sleep(rest);
    let used = before.then(|(rig, before)| Ok(rig.server.process.cpu_time()? - *before));

    let caption = format!(
        "Configured as for the other rows. Memory with an empty cache; CPU over {} s with {} names.",
        rest.as_secs_f64(),
        count(NAMES.into())
    );
    let mut table = Table::new("Idle", caption);
    let resident = table.figures("Resident", &rigs, mebibytes, |rig| rig.idle_bytes);
    table.against_baseline("Resident", &resident.as_one_round(), None);
    resident_with_defaults(options, &mut table);
    let share = |used: &Duration| used.div_duration_f64(rest);
    let busy = table.figures("Share of a core", &used, percent, share);
    table.target("Idle CPU", &busy, AtMost(0.001), percent);
    table
}

pub fn flood(options: &Options) -> Table {
    const CACHE_MIB: u32 = 16;
    const FLOOD: u32 = 400_000;

    let setup = Setup { cache_mib: Some(CACHE_MIB), ..Setup::PLAIN };
    let resolvers = options.resolvers(&[Program::Holdfast, Program::Unbound]);
    let sizes = Lineup::new(resolvers, |resolver| {
        let rig = Rig::start(resolver, &setup)?.filled(FLOOD)?;
        Ok((rig.idle_bytes, rig.server.process.peak_resident_bytes()?))
    });

    let caption = format!(
        "{} new names into a cache of {CACHE_MIB} MiB. The other peers limit entries, not bytes.",
        count(FLOOD.into())
    );
    let mut table = Table::new("Flood", caption);
    table.figures("Resident at the start", &sizes, mebibytes, |size| size.0);
    let peak = table.figures("Resident at the peak", &sizes, mebibytes, |size| size.1);
    table.against_baseline("Resident at the peak", &peak.as_one_round(), None);
    let label = "Growth in a flood, against the cache size";
    let growth = table
        .figures(label, &sizes, times, |(idle, peak)| (peak - idle) / (f64::from(CACHE_MIB) * MIB));
    table.target(label, &growth, AtMost(1.25), times);
    table
}

/// Starts each build several times, on every core and with no metrics, as a user would have it.
fn resident_with_defaults(options: &Options, table: &mut Table) {
    const STARTS: u32 = 9;

    let setup = Setup { defaults: true, metrics: false, ..Setup::PLAIN };
    let builds = Lineup::new(options.resolvers(&[Program::Holdfast]), |build| Ok(build.clone()));
    let resident = |build: &Resolver| {
        let rig = Rig::start(build, &setup)?;
        // The first reply can come before every thread has started.
        thread::sleep(Duration::from_millis(100));
        rig.server.process.resident_bytes()
    };
    let sizes = &interleave(STARTS, &[builds], resident)[0];
    let label = "Resident, with the defaults";
    let median = table.figures(label, sizes, mebibytes, |sizes| Sample::of(sizes.clone()).median());
    table.against_baseline(label, sizes, None);
    table.target("Idle memory, with the defaults", &median, AtMost(10.0 * MIB), mebibytes);
}
