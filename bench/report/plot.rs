//! Latency over time as SVG, with a small panel for each resolver and case.
//!
//! The background is clear and every colour is a middle tone, so that one file suits a light page
//! and a dark one.

use std::ops::Range;

use crate::lineup::Lineup;
use crate::stats::{Sample, share};

/// One query, in seconds. Its latency is infinite if it failed.
#[derive(Clone, Copy)]
pub struct Point {
    pub at: f64,
    pub latency: f64,
}

/// A named stretch of the time axis.
pub struct Band {
    pub label: &'static str,
    pub seconds: Range<f64>,
    pub shade: f64,
}

impl Band {
    pub const fn new(label: &'static str, seconds: Range<f64>, shade: f64) -> Self {
        Self { label, seconds, shade }
    }
}

/// Each case is a column of panels.
pub fn draw(cases: &[(String, Lineup<Vec<Point>>)], bands: &[Band]) -> String {
    let axis = TimeAxis { bands, end: bands.last().map_or(1.0, |band| band.seconds.end) };
    let rows = cases.iter().map(|(_, lineup)| lineup.0.len()).max().unwrap_or(0);
    let bottom = TOP + rows as f64 * (HEIGHT + GAP);
    let (width, height) = (LEFT + cases.len() as f64 * (WIDTH + GAP), bottom + 44.0);
    let mut svg = format!(
        "<svg xmlns='http://www.w3.org/2000/svg' viewBox='0 0 {width} {height}' width='{width}' \
         font-family='system-ui, sans-serif' font-size='12' fill='{INK}'>\n\
         <title>Latency through an upstream outage</title>\n"
    );
    for (column, (title, lineup)) in cases.iter().enumerate() {
        let x = LEFT + column as f64 * (WIDTH + GAP);
        svg += &group(x, TOP, &axis.heading(title));
        svg += &group(x, bottom - GAP, &axis.ticks());
        for (row, (resolver, points)) in lineup.0.iter().enumerate() {
            let mut panel = axis.panel(points.as_deref().unwrap_or_default());
            if column == 0 {
                panel += &margin(&resolver.label);
            }
            svg += &group(x, TOP + row as f64 * (HEIGHT + GAP), &panel);
        }
    }
    svg + &group(LEFT, bottom + 32.0, &legend()) + "</svg>\n"
}

const LEFT: f64 = 140.0;
const TOP: f64 = 48.0;
const WIDTH: f64 = 360.0;
const HEIGHT: f64 = 110.0;
const GAP: f64 = 18.0;

const INK: &str = "#788089";
const FAILED: &str = "#e5484d";
const LINES: [(usize, &str); 2] = [(99, "#d18616"), (50, "#2f81f7")];
const GRID: [(f64, &str); 3] = [(1e-4, "0.1 ms"), (1e-2, "10 ms"), (1.0, "1 s")];
/// Powers of ten, in seconds.
const LATENCIES: Range<f64> = -5.0..1.0;
const BIN_SECONDS: f64 = 2.5;

struct TimeAxis<'a> {
    bands: &'a [Band],
    end: f64,
}

impl TimeAxis<'_> {
    fn x(&self, seconds: f64) -> f64 {
        seconds / self.end * WIDTH
    }

    fn heading(&self, title: &str) -> String {
        let labels = self.bands.iter().map(|Band { label, seconds, .. }| {
            text(self.x(seconds.start.midpoint(seconds.end)), -8.0, CENTRED, label)
        });
        text(WIDTH / 2.0, -30.0, &format!("{CENTRED} {BOLD}"), title) + &labels.collect::<String>()
    }

    fn ticks(&self) -> String {
        let starts = self.bands.iter().map(|band| band.seconds.start);
        starts.map(|start| text(self.x(start), 16.0, CENTRED, &format!("{start} s"))).collect()
    }

    fn panel(&self, points: &[Point]) -> String {
        let mut svg = String::new();
        for Band { seconds, shade, .. } in self.bands {
            svg += &rect(self.x(seconds.start)..self.x(seconds.end), 0.0..HEIGHT, INK, *shade);
        }
        for (latency, _) in GRID {
            svg += &rect(0.0..WIDTH, y(latency) - 0.5..y(latency) + 0.5, INK, 0.25);
        }
        let points = &points[..points.partition_point(|point| point.at < self.end)];
        let bin_of = |point: &Point| (point.at / BIN_SECONDS).floor();
        let mut paths = LINES.map(|_| String::new());
        let mut pen = 'M';
        for bin in points.chunk_by(|a, b| bin_of(a) == bin_of(b)) {
            let [left, right] =
                [0.0, 1.0].map(|edge| self.x((bin_of(&bin[0]) + edge) * BIN_SECONDS));
            let failed = share(bin, |point| point.latency.is_infinite());
            if failed > 0.0 {
                svg += &rect(left..right, HEIGHT - (failed * HEIGHT).max(2.0)..HEIGHT, FAILED, 0.5);
            }
            if failed == 1.0 {
                pen = 'M';
                continue;
            }
            let answered = Sample::of(bin.iter().map(|p| p.latency).filter(|l| l.is_finite()));
            for (path, (percent, _)) in paths.iter_mut().zip(LINES) {
                *path +=
                    &format!("{pen}{left:.1} {:.1}H{right:.1}", y(answered.percentile(percent)));
            }
            pen = 'L';
        }
        paths.iter().zip(LINES).fold(svg, |svg, (path, (_, colour))| svg + &line(path, colour))
    }
}

fn y(latency: f64) -> f64 {
    let depth = (LATENCIES.end - latency.log10()) / (LATENCIES.end - LATENCIES.start);
    depth.clamp(0.0, 1.0) * HEIGHT
}

fn margin(resolver: &str) -> String {
    let scale =
        GRID.map(|(latency, label)| text(-6.0, y(latency) + 4.0, "text-anchor='end'", label));
    text(4.0 - LEFT, HEIGHT / 2.0 + 5.0, BOLD, resolver) + &scale.concat()
}

fn legend() -> String {
    let mut svg = String::new();
    for ((percent, colour), x) in LINES.into_iter().zip([150.0, 0.0]) {
        svg += &line(&format!("M{x} -4h20"), colour);
        svg += &text(x + 26.0, 0.0, "", &format!("p{percent} of answers"));
    }
    svg + &rect(300.0..320.0, -10.0..2.0, FAILED, 0.5)
        + &text(326.0, 0.0, "", "share of queries that failed (full height: all)")
}

const CENTRED: &str = "text-anchor='middle'";
const BOLD: &str = "font-size='14' font-weight='bold'";

fn group(x: f64, y: f64, content: &str) -> String {
    format!("<g transform='translate({x} {y})'>\n{content}</g>\n")
}

fn text(x: f64, y: f64, style: &str, content: &str) -> String {
    format!("<text x='{x:.1}' y='{y:.1}' {style}>{content}</text>\n")
}

fn rect(x: Range<f64>, y: Range<f64>, colour: &str, opacity: f64) -> String {
    let outline = format!("M{:.1} {:.1}H{:.1}V{:.1}H{0:.1}z", x.start, y.start, x.end, y.end);
    format!("<path d='{outline}' fill='{colour}' fill-opacity='{opacity}'/>\n")
}

fn line(path: &str, colour: &str) -> String {
    format!("<path d='{path}' fill='none' stroke='{colour}' stroke-width='1.75'/>\n")
}
