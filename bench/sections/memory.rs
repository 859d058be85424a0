//! What a resolver takes at rest, and under a flood.

use std::thread;
use std::time::Duration;

use anyhow::Result;

use super::rig::{NAMES, Rig};
use crate::lineup::Lineup;
use crate::options::Options;
use crate::report::Bound::AtMost;
use crate::report::format::{self, MIB};
use crate::report::{Report, Table};
use crate::resolver::{Program, Setup};

pub fn idle(options: &Options, report: &mut Report) -> Result<()> {
    let rest = options.turn * 20;
    let start = |resolver: &_| Rig::start(resolver, &Setup::PLAIN)?.filled(NAMES);
    let rigs = Lineup::new(options.resolvers(Program::CACHES), start);
    // Work left over from filling the cache is not idling.
    thread::sleep(Duration::from_secs(2));
    let before = rigs.then(|rig| Ok((rig, rig.server.process.cpu_time()?)));
    thread::sleep(rest);
    let used = before.then(|(rig, before)| Ok(rig.server.process.cpu_time()? - *before));

    let mut table = Table::new(
        "Idle",
        format!(
            "Configured as for the other rows. CPU time is measured over {} s.",
            rest.as_secs_f64()
        ),
    );
    let resident = table.figures("Resident, cache empty", &rigs, format::mebibytes, |rig| {
        rig.idle_bytes
    });
    let busy = table.figures(
        "Share of a core, 10,000 names held",
        &used,
        format::percent,
        |used| used.div_duration_f64(rest),
    );
    report.targets.absolute(
        "Idle memory",
        &resident,
        AtMost(8.0 * MIB),
        format::mebibytes,
    );
    report
        .targets
        .absolute("Idle CPU", &busy, AtMost(0.001), format::percent);
    report.add(table)
}

pub fn flood(options: &Options, report: &mut Report) -> Result<()> {
    const CACHE_MIB: u32 = 16;
    const FLOOD: u32 = 400_000;

    let setup = Setup {
        cache_mib: Some(CACHE_MIB),
        ..Setup::PLAIN
    };
    let sizes = Lineup::new(
        options.resolvers(&[Program::Holdfast, Program::Unbound]),
        |resolver| {
            let rig = Rig::start(resolver, &setup)?.filled(FLOOD)?;
            Ok((rig.idle_bytes, rig.server.process.peak_resident_bytes()?))
        },
    );

    let caption = format!(
        "{} new names into a cache of {CACHE_MIB} MiB. dnsmasq and dnsdist limit entries, not bytes.",
        format::count(FLOOD.into())
    );
    let mut table = Table::new("Flood", caption);
    table.figures(
        "Resident at the start",
        &sizes,
        format::mebibytes,
        |&(idle, _)| idle,
    );
    table.figures(
        "Resident at the peak",
        &sizes,
        format::mebibytes,
        |&(_, peak)| peak,
    );
    let growth = table.figures(
        "Growth, against the cache size",
        &sizes,
        format::times,
        |(idle, peak)| (peak - idle) / (f64::from(CACHE_MIB) * MIB),
    );
    report.targets.absolute(
        "Growth in a flood, against cache-size",
        &growth,
        AtMost(1.25),
        format::times,
    );
    report.add(table)
}
