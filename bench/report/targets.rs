//! What holdfast aims for, and whether it got there. A target is left out when one of its figures
//! was not measured.

use super::format;
use super::table::Table;
use crate::lineup::Lineup;
use crate::resolver::{Program, Resolver};

#[derive(Clone, Copy)]
pub enum Bound {
    AtLeast(f64),
    AtMost(f64),
}

pub(super) const HEAD: [&str; 5] = ["", "Build", "Target", "Measured", ""];

type Figures = Lineup<f64>;

impl Table {
    /// Judges each build's own figure by `bound`.
    pub fn target(&mut self, what: &str, figures: &Figures, bound: Bound, show: format::Show) {
        for (build, &figure) in figures.of(Program::Holdfast) {
            self.verdicts.push(judge(what, build, figure, bound, show));
        }
    }

    /// Judges the ratio of each build's figure to a peer's.
    pub fn against_peer(&mut self, what: &str, figures: &Figures, peer: Program, bound: Bound) {
        for (peer, base) in figures.of(peer) {
            let ratios = figures.map(|figure| figure / base);
            let what = format!("{what}, against {}", peer.label);
            self.target(&what, &ratios, bound, format::times);
        }
    }

    /// Judges the ratio of each build's figure to its own in another row.
    pub fn against_row(&mut self, what: &str, figures: &Figures, base: &Figures, bound: Bound) {
        for (build, figure) in figures.of(Program::Holdfast) {
            if let Some((_, base)) = base.values().find(|(other, _)| *other == build) {
                let verdict = judge(what, build, figure / base, bound, format::times);
                self.verdicts.push(verdict);
            }
        }
    }

    /// Judges the ratio of each later build's figure to the first build's.
    pub fn against_first_build(&mut self, label: &str, figures: &Figures, bound: Bound) {
        let mut builds = figures.of(Program::Holdfast);
        let Some((first, base)) = builds.next() else {
            return;
        };
        let what = format!("{}: {label}, against {}", self.title, first.label);
        for (build, figure) in builds {
            let verdict = judge(&what, build, figure / base, bound, format::times);
            self.verdicts.push(verdict);
        }
    }
}

/// A row under [`HEAD`].
fn judge(what: &str, who: &Resolver, figure: f64, bound: Bound, show: format::Show) -> Vec<String> {
    let (target, met) = match bound {
        Bound::AtLeast(least) => (format!("≥ {}", show(least)), figure >= least),
        Bound::AtMost(most) => (format!("≤ {}", show(most)), figure <= most),
    };
    let verdict = if met { "met" } else { "**missed**" };
    let cells = [what, &who.label, &target, &show(figure), verdict];
    cells.map(String::from).to_vec()
}
