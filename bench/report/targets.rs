//! What holdfast aims for, and whether it got there.

use std::fmt;

use super::format;
use crate::lineup::Lineup;
use crate::resolver::{Program, Resolver};

/// A target is left out when one of its figures was not measured.
#[derive(Default)]
pub struct Targets(Vec<Vec<String>>);

#[derive(Clone, Copy)]
pub enum Bound {
    AtLeast(f64),
    AtMost(f64),
}

impl Targets {
    /// Holds each build's own figure to `bound`.
    pub fn absolute(
        &mut self,
        what: &str,
        figures: &Lineup<f64>,
        bound: Bound,
        show: fn(f64) -> String,
    ) {
        for (build, &figure) in figures.of(Program::Holdfast) {
            self.judge(what, build, figure, bound, show);
        }
    }

    /// Holds the ratio of each build's figure to a peer's.
    pub fn against_peer(&mut self, what: &str, figures: &Lineup<f64>, peer: Program, bound: Bound) {
        for (peer, base) in figures.of(peer) {
            let what = format!("{what}, against {}", peer.label);
            self.absolute(
                &what,
                &figures.map(|figure| figure / base),
                bound,
                format::times,
            );
        }
    }

    /// Holds the ratio of each build's figure to its own in another row.
    pub fn against_row(
        &mut self,
        what: &str,
        figures: &Lineup<f64>,
        base: &Lineup<f64>,
        bound: Bound,
    ) {
        for (build, figure) in figures.of(Program::Holdfast) {
            if let Some((_, base)) = base.values().find(|(other, _)| *other == build) {
                self.judge(what, build, figure / base, bound, format::times);
            }
        }
    }

    /// Holds the ratio of each later build's figure to the first build's.
    pub fn against_first_build(&mut self, what: &str, figures: &Lineup<f64>, bound: Bound) {
        let mut builds = figures.of(Program::Holdfast);
        let Some((first, base)) = builds.next() else {
            return;
        };
        for (build, figure) in builds {
            let what = format!("{what}, against {}", first.label);
            self.judge(&what, build, figure / base, bound, format::times);
        }
    }

    fn judge(
        &mut self,
        what: &str,
        build: &Resolver,
        figure: f64,
        bound: Bound,
        show: fn(f64) -> String,
    ) {
        let (target, met) = match bound {
            Bound::AtLeast(least) => (format!("≥ {}", show(least)), figure >= least),
            Bound::AtMost(most) => (format!("≤ {}", show(most)), figure <= most),
        };
        let verdict = if met { "met" } else { "**missed**" };
        self.0.push(vec![
            what.into(),
            build.label.clone(),
            target,
            show(figure),
            verdict.into(),
        ]);
    }
}

impl fmt::Display for Targets {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        if self.0.is_empty() {
            return Ok(());
        }
        let head = ["", "Build", "Target", "Measured", ""]
            .map(String::from)
            .to_vec();
        writeln!(f, "## Targets\n")?;
        format::grid(f, &[&[head], &self.0[..]].concat())
    }
}
