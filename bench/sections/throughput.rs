//! Replies per second of the server's CPU time, under a load that saturates it.

use std::collections::HashSet;
use std::time::Duration;

use anyhow::Result;

use super::rows::*;
use super::work::{Bench, Path, Row, Work, measure};
use crate::load::{self, check};
use crate::machine::CORES;
use crate::names::Kind;
use crate::options::Options;
use crate::report::Bound::{AtLeast, AtMost};
use crate::report::format::{count, percent};
use crate::report::{Rounds, Table};
use crate::resolver::Program::{Bare, Dnsdist, Unbound};

pub fn hits(options: &Options) -> Table {
    let [plain, no_metrics, discovery] = measure([PLAIN, NO_METRICS, DISCOVERY], options);
    let title = hits_title(PLAIN.names);
    let mut table = table(&title);
    let rates = plain.show(&mut table);
    hit_targets(&mut table, &title, &rates);
    let without = no_metrics.show(&mut table);
    discovery.show(&mut table);
    table.against_row("Metrics on, against off", &rates, &without, AtLeast(0.97));
    table
}

pub fn million(options: &Options) -> Table {
    let uniform = Work { label: "Equally popular", ..plain(options.names) };
    let [row] = measure([uniform], options);
    let title = hits_title(options.names);
    let mut table = table(&title);
    row.show(&mut table);

    // A resolver that sets its whole cache aside at start would look free beside its idle size.
    let bytes = |bench: &Bench| bench.rig.server.process.resident_bytes();
    let resident = row.benches.then(bytes).only(|resolver| resolver.program != Bare);

    let row = row.again(Work { label: "By Zipf's law", path: Path::ZipfHit, ..uniform }, options);
    let rates = row.show(&mut table);
    hit_targets(&mut table, &format!("{title}, Zipf"), &rates);

    let label = "Resident bytes per entry, idle size included";
    let each = table.figures(label, &resident, count, |all| all / f64::from(options.names));
    table.against_baseline(label, &each.as_one_round(), None);
    table.against_peer(label, &each.as_one_round(), Dnsdist, AtMost(1.0));
    table
}

pub fn shapes(options: &Options) -> Table {
    let [plain, others @ ..] = measure([CACHED, CNAME, NXDOMAIN, STALE], options);
    let mut table = table("Other answers from the cache");
    let base = plain.show(&mut table);
    for row in others {
        let rates = row.show(&mut table);
        let what = format!("{}, against plain hits", row.label);
        table.against_row(&what, &rates, &base, AtLeast(0.85));
    }
    table
}

pub fn members(options: &Options) -> Table {
    let [row] = measure([LARGE], options);
    let mut table = table("Large sets");
    let rates = row.show(&mut table);
    table.against_peer(row.label, &rates, Unbound, AtLeast(1.5));
    let leaders = row.benches.then(first_members);
    table.row("Members that led 100 replies", &leaders, usize::to_string);
    table
}

pub fn tcp(options: &Options) -> Table {
    let [row] = measure([TCP], options);
    let mut table = table("TCP");
    let rates = row.show(&mut table);
    table.against_peer(row.label, &rates, Unbound, AtLeast(1.5));
    table
}

pub fn misses(options: &Options) -> Table {
    let mut table = table("Misses");
    for row in measure([TTL_ZERO, NEW_NAMES], options) {
        let rates = row.show(&mut table);
        table.against_peer(row.label, &rates, Dnsdist, AtLeast(1.1));
        table.row("… upstream queries per reply", &row.upstream_load(), |n| format!("{n:.2}"));
        let ports = |bench: &Bench| bench.rig.upstream.source_ports() as f64;
        table.figures("… source ports seen upstream", &row.benches, count, ports);
    }
    table
}

pub fn shared_cache(options: &Options) -> Table {
    let rows = measure(SHARED_CACHE, options);
    let mut table = table("The cost of the shared cache");
    // Hits may cost no more, which is judged to the same 3% as the cost of the metrics.
    for ([without, with], least) in rows.as_chunks().0.iter().zip([0.97, 0.95, 0.95]) {
        let base = without.show(&mut table);
        let rates = with.show(&mut table);
        let what = format!("{} with shared-cache, against without", without.label);
        table.against_row(&what, &rates, &base, AtLeast(least));
        // A shared cache that is never written would cost nothing, and must not pass for cheap.
        let written = |bench: &Bench| bench.redis.iter().try_for_each(|redis| redis.await_names(1));
        table.row("… names reached Redis", &with.benches.then(written), |()| "yes".into());
    }
    table
}

pub fn dnsperf(options: &Options) -> Table {
    let rows = measure([PLAIN, DNSPERF], options);
    table_with_clock_rates("Cross-check with dnsperf", &rows)
}

pub fn threads(options: &Options) -> Table {
    let rows = measure([ONE_THREAD, TWO_THREADS], options);
    let mut table = table_with_clock_rates("Threads", &rows);
    let times = |bench: &Bench| bench.rig.server.process.thread_times();
    let times = rows[1].benches.then(times);
    table.row("… CPU time of the busiest two", &times, |times| {
        let share = |time: &Duration| percent(time.div_duration_f64(times.iter().sum()));
        let shares: Vec<_> = times.iter().take(2).map(share).collect();
        shares.join(" and ")
    });
    if CORES.len() == 2 {
        table.note("One thread shares its core with the load: this shows spread, not scaling.");
    }
    table
}

fn table(title: &str) -> Table {
    let caption = "Replies per second of the server's CPU time, ± half the interquartile range, \
                   and in brackets how busy it kept a core.";
    Table::new(title, caption)
}

fn hits_title(names: u32) -> String {
    format!("UDP hits, {} names", count(names.into()))
}

fn hit_targets(table: &mut Table, what: &str, rates: &Rounds) {
    table.against_peer(what, rates, Bare, AtLeast(0.85));
    table.against_peer(what, rates, Dnsdist, AtLeast(1.3));
}

fn table_with_clock_rates(title: &str, rows: &[Row]) -> Table {
    let mut table = table(title);
    for row in rows {
        row.show(&mut table);
        table.row("… replies per second", &row.per_second(), |&n| count(n));
    }
    table
}

/// How many different members come first. Without rotation it is one.
fn first_members(bench: &Bench) -> Result<usize> {
    let mut leaders = HashSet::new();
    for _ in 0..100 {
        let mut query = Kind::Large.name(0).query();
        // Unbound rotates by the ID.
        load::set_id(&mut query, rand::random());
        let reply = load::ask(bench.rig.server.address, &query, load::LOSS_TIMEOUT)?;
        leaders.insert(check::addresses(&reply)?.first().copied());
    }
    Ok(leaders.len())
}
