//! Replies per second of the server's CPU time, under a load that saturates it.

use std::collections::HashSet;
use std::time::Duration;

use anyhow::Result;

use super::rig::Rig;
use super::work::{Bench, Path, Row, Work};
use crate::lineup::Lineup;
use crate::load::{self, Transport, check};
use crate::names::Kind;
use crate::options::Options;
use crate::report::Bound::{AtLeast, AtMost};
use crate::report::{Report, Table, format};
use crate::resolver::Program::{self, Bare, Dnsdist, Holdfast, Unbound};
use crate::resolver::{Setup, Stale};

pub fn hits(options: &Options, report: &mut Report) -> Result<()> {
    let variant = |label, setup| Work {
        label,
        setup,
        programs: &[Holdfast],
        ..Work::HITS
    };
    let works = [
        Work {
            programs: Program::ALL,
            ..Work::HITS
        },
        variant(
            "The same, metrics off",
            Setup {
                metrics: false,
                ..Setup::PLAIN
            },
        ),
        variant("The same, discovery zone", Setup::DISCOVERY),
    ];
    let [plain, unmetered, discovery] = Work::measure(works, options);
    let mut table = table("UDP hits, 10,000 names");
    let rates = show_hits(&plain, "Hits at 10,000 names", &mut table, report);
    let unmetered = unmetered.show(&mut table, report);
    discovery.show(&mut table, report);
    report.targets.against_row(
        "Hits with metrics, against without",
        &rates,
        &unmetered,
        AtLeast(0.97),
    );
    report.add(table)
}

pub fn million(options: &Options, report: &mut Report) -> Result<()> {
    let (names, count) = (options.names, format::count(options.names.into()));
    let setup = Setup {
        names,
        ..Setup::PLAIN
    };
    let [row] = Work::measure(
        [Work {
            programs: Program::ALL,
            setup,
            names,
            ..Work::HITS
        }],
        options,
    );
    let mut table = table(&format!("UDP hits, {count} names"));
    show_hits(&row, &format!("Hits at {count} names"), &mut table, report);

    // A resolver that sets its whole cache aside at start would look free beside its own idle size.
    let mut resident = row
        .benches
        .then(|bench| bench.rig.server.process.resident_bytes());
    resident.0.retain(|(resolver, _)| resolver.program != Bare);
    let label = "Resident bytes per entry, idle size included";
    let each = table.figures(label, &resident, format::count, |bytes| {
        bytes / f64::from(names)
    });
    report.targets.absolute(
        &format!("Bytes per entry at {count}"),
        &each,
        AtMost(400.0),
        format::count,
    );
    report.add(table)
}

pub fn shapes(options: &Options, report: &mut Report) -> Result<()> {
    let works = [
        Work::HITS,
        Work {
            label: "CNAME + A",
            kind: Kind::Alias,
            ..Work::HITS
        },
        Work {
            label: "NXDOMAIN",
            kind: Kind::Missing,
            ..Work::HITS
        },
        Work {
            label: "Stale in a known outage",
            kind: Kind::Brief,
            path: Path::Stale,
            setup: Setup {
                stale: Stale::AtOnce,
                ..Setup::PLAIN
            },
            ..Work::HITS
        },
    ];
    let [plain, others @ ..] = Work::measure(works, options);
    let mut table = table("Other answers from the cache");
    let base = plain.show(&mut table, report);
    for row in others {
        let rates = row.show(&mut table, report);
        let what = format!("{}, against plain hits", row.label);
        report
            .targets
            .against_row(&what, &rates, &base, AtLeast(0.85));
    }
    report.add(table)
}

pub fn members(options: &Options, report: &mut Report) -> Result<()> {
    let work = Work {
        label: "240 A records",
        kind: Kind::Fleet,
        names: 100,
        ..Work::HITS
    };
    let [row] = Work::measure([work], options);
    let mut table = table("Large sets");
    let rates = row.show(&mut table, report);
    let leaders = row.benches.then(|bench| first_members(&bench.rig));
    table.row(
        "Different members first in 100 replies",
        &leaders,
        usize::to_string,
    );
    report
        .targets
        .against_peer(row.label, &rates, Unbound, AtLeast(1.5));
    report.add(table)
}

pub fn tcp(options: &Options, report: &mut Report) -> Result<()> {
    let work = Work {
        label: "Pipelined TCP hits",
        transport: Transport::Tcp,
        ..Work::HITS
    };
    let [row] = Work::measure([work], options);
    let mut table = table("TCP");
    let rates = row.show(&mut table, report);
    report
        .targets
        .against_peer(row.label, &rates, Unbound, AtLeast(1.5));
    report.add(table)
}

pub fn misses(options: &Options, report: &mut Report) -> Result<()> {
    let works = [
        Work {
            label: "Misses on TTL 0",
            kind: Kind::Uncached,
            path: Path::Refetch,
            setup: Setup::DISCOVERY,
            ..Work::HITS
        },
        Work {
            label: "Misses on new names",
            path: Path::New,
            ..Work::HITS
        },
    ];
    let mut table = table("Misses");
    for row in Work::measure(works, options) {
        let rates = row.show(&mut table, report);
        let ports = |bench: &Bench| bench.rig.upstream.source_ports() as f64;
        table.figures(
            "… source ports seen upstream",
            &row.benches,
            format::count,
            ports,
        );
        report
            .targets
            .against_peer(row.label, &rates, Unbound, AtLeast(2.0));
    }
    report.add(table)
}

pub fn dnsperf(options: &Options, report: &mut Report) -> Result<()> {
    let own = Work {
        label: "The benchmark's load",
        programs: Program::ALL,
        ..Work::HITS
    };
    let mut table = table("Cross-check with dnsperf");
    for row in Work::measure(
        [
            own,
            Work {
                label: "dnsperf",
                by_dnsperf: true,
                ..own
            },
        ],
        options,
    ) {
        show_with_clock_rate(&row, &mut table, report);
    }
    report.add(table)
}

pub fn threads(options: &Options, report: &mut Report) -> Result<()> {
    let one = Work {
        label: "One thread",
        programs: &[Holdfast],
        ..Work::HITS
    };
    let two = Work {
        label: "Two threads",
        setup: Setup {
            threads: 2,
            ..Setup::PLAIN
        },
        ..one
    };
    let [one, two] = Work::measure([one, two], options);
    let mut table = table("Threads");
    show_with_clock_rate(&one, &mut table, report);
    show_with_clock_rate(&two, &mut table, report);
    let times = two
        .benches
        .then(|bench| bench.rig.server.process.thread_times());
    table.row("… CPU time of the busiest two", &times, |times| {
        let share = |time: &Duration| format::percent(time.div_duration_f64(times.iter().sum()));
        times
            .iter()
            .take(2)
            .map(share)
            .collect::<Vec<_>>()
            .join(" and ")
    });
    if crate::machine::CORES.len() == 2 {
        table.note(
            "The second thread shares its core with the load: this shows spread, not scaling."
                .into(),
        );
    }
    report.add(table)
}

fn table(title: &str) -> Table {
    let caption = "Replies per second of the server's CPU time, ± half the interquartile range, and in \
                   brackets how busy it kept a core.";
    Table::new(title, caption)
}

fn show_hits(row: &Row, what: &str, table: &mut Table, report: &mut Report) -> Lineup<f64> {
    let rates = row.show(table, report);
    for (peer, ratio) in [(Bare, 0.9), (Unbound, 1.7), (Dnsdist, 1.15)] {
        report
            .targets
            .against_peer(what, &rates, peer, AtLeast(ratio));
    }
    rates
}

fn show_with_clock_rate(row: &Row, table: &mut Table, report: &mut Report) {
    row.show(table, report);
    table.row("… replies per second", &row.per_second(), |&rate| {
        format::count(rate)
    });
}

/// A resolver that does not rotate has one.
fn first_members(rig: &Rig) -> Result<usize> {
    let mut leaders = HashSet::new();
    for _ in 0..100 {
        let mut query = Kind::Fleet.name(0).query();
        // Unbound rotates by the ID.
        load::set_id(&mut query, rand::random());
        let reply = load::ask(rig.server.address, &query, load::PATIENCE)?;
        leaders.insert(check::addresses(&reply)?.first().copied());
    }
    Ok(leaders.len())
}
