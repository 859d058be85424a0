//! Figures as they appear in a cell.

use crate::stats::Ratio;

pub type Show = fn(f64) -> String;

pub const MIB: f64 = 1024.0 * 1024.0;

/// `1,234,567`
pub fn count(value: f64) -> String {
    let digits = format!("{value:.0}");
    let groups: Vec<_> = digits.as_bytes().rchunks(3).rev().map(String::from_utf8_lossy).collect();
    groups.join(",")
}

/// Infinity stands for an answer that never came.
pub fn time(seconds: f64) -> String {
    match seconds {
        f64::INFINITY => "no answer".into(),
        1.0.. => format!("{seconds:.2} s"),
        0.01.. => format!("{:.0} ms", seconds * 1e3),
        0.001.. => format!("{:.1} ms", seconds * 1e3),
        _ => format!("{:.0} µs", seconds * 1e6),
    }
}

pub fn percent(share: f64) -> String {
    let decimals = match share {
        0.0 | 0.1.. => 0,
        0.01.. => 1,
        0.001.. => 2,
        _ => 3,
    };
    format!("{:.decimals$}%", share * 100.0)
}

pub fn mebibytes(bytes: f64) -> String {
    format!("{:.1} MiB", bytes / MIB)
}

pub fn times(ratio: f64) -> String {
    let decimals = if ratio < 0.1 { 4 } else { 2 };
    format!("{ratio:.decimals$}×")
}

/// `1.02× (0.99 to 1.04)`
pub fn ratio(ratio: &Ratio) -> String {
    let interval = ratio.interval.map(|(low, high)| format!(" ({low:.2} to {high:.2})"));
    times(ratio.median) + &interval.unwrap_or_default()
}

/// A Markdown table that also lines up as plain text. The first row is its head.
pub fn grid(rows: &[Vec<String>]) -> String {
    let mut widths = vec![3; rows[0].len()];
    for (column, cell) in rows.iter().flat_map(|row| row.iter().enumerate()) {
        widths[column] = cell.chars().count().max(widths[column]);
    }
    let mut rule: Vec<_> = widths.iter().map(|w| format!("{:->w$}", ':')).collect();
    rule[0] = "-".repeat(widths[0]);

    let mut text = String::new();
    for row in [&rows[0], &rule].into_iter().chain(&rows[1..]) {
        text += &format!("| {:1$} |", row[0], widths[0]);
        for (cell, width) in row.iter().zip(&widths).skip(1) {
            text += &format!(" {cell:>width$} |");
        }
        text += "\n";
    }
    text
}
