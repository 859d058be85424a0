//! What holdfast aims for, and whether it got there. A target is left out when one of its figures
//! was not measured.

use super::format;
use super::table::Table;
use crate::lineup::Lineup;
use crate::resolver::{Program, Resolver};
use crate::stats::Ratio;

#[derive(Clone, Copy)]
pub enum Bound {
    AtLeast(f64),
    AtMost(f64),
}

pub(super) const HEAD: [&str; 5] = ["", "Build", "Target", "Measured", ""];

/// Each resolver's figure in each round. A figure that is measured once has one round.
pub type Rounds = Lineup<Vec<f64>>;

impl Table {
    /// Judges each build's own figure by `bound`.
    pub fn target(&mut self, what: &str, figures: &Lineup<f64>, bound: Bound, show: format::Show) {
        for (build, &figure) in figures.of(Program::Holdfast) {
            let verdict = if bound.admits(figure) { MET } else { MISSED };
            self.add_verdict([what, &build.label, &bound.show(show), &show(figure), verdict]);
        }
    }

    /// Judges the ratio of each build's figures to a peer's.
    pub fn against_peer(&mut self, what: &str, rounds: &Rounds, peer: Program, bound: Bound) {
        for (peer, base) in rounds.of(peer) {
            let what = format!("{what}, against {}", peer.label);
            for (build, figures) in rounds.of(Program::Holdfast) {
                self.judge_ratio(&what, build, Ratio::paired(figures, base), bound);
            }
        }
    }

    /// Judges the ratio of each build's figures to its own in another row.
    pub fn against_row(&mut self, what: &str, rounds: &Rounds, base: &Rounds, bound: Bound) {
        for (build, figures) in rounds.of(Program::Holdfast) {
            if let Some(base) = base.get(build) {
                self.judge_ratio(what, build, Ratio::paired(figures, base), bound);
            }
        }
    }

    /// Adds a row with the ratio of each build's figures to the baseline's, and judges it if there
    /// is a `bound`. Without a baseline, the first build stands in for it.
    pub fn against_baseline(&mut self, label: &str, rounds: &Rounds, bound: Option<Bound>) {
        let mut candidates = rounds.of(Program::Baseline).chain(rounds.of(Program::Holdfast));
        let Some((baseline, base)) = candidates.next() else {
            return;
        };
        let ratios = rounds.map(|figures| Ratio::paired(figures, base));
        let ratios = ratios.only(|build| build.program == Program::Holdfast && build != baseline);
        self.row(&format!("… against {}", baseline.label), &ratios, format::ratio);
        let Some(bound) = bound else {
            return;
        };
        let what = format!("{}: {label}, against {}", self.title, baseline.label);
        for (build, &ratio) in ratios.values() {
            self.judge_ratio(&what, build, ratio, bound);
        }
    }

    fn judge_ratio(&mut self, what: &str, build: &Resolver, ratio: Ratio, bound: Bound) {
        let verdict = if bound.admits(ratio.median) { MET } else { MISSED };
        let unsure =
            ratio.interval.is_some_and(|(low, high)| bound.admits(low) != bound.admits(high));
        let verdict = format!("{verdict}{}", if unsure { ", within the noise" } else { "" });
        let target = bound.show(format::times);
        self.add_verdict([what, &build.label, &target, &format::ratio(&ratio), &verdict]);
    }

    /// Adds a row under [`HEAD`].
    fn add_verdict(&mut self, cells: [&str; HEAD.len()]) {
        self.verdicts.push(cells.map(String::from).to_vec());
    }
}

impl Lineup<f64> {
    /// Figures that were measured once, in the form that ratios are taken of.
    pub fn as_one_round(&self) -> Rounds {
        self.map(|&figure| vec![figure])
    }
}

const MET: &str = "met";
const MISSED: &str = "**missed**";

impl Bound {
    fn admits(self, figure: f64) -> bool {
        match self {
            Self::AtLeast(least) => figure >= least,
            Self::AtMost(most) => figure <= most,
        }
    }

    fn show(self, show: format::Show) -> String {
        match self {
            Self::AtLeast(least) => format!("≥ {}", show(least)),
            Self::AtMost(most) => format!("≤ {}", show(most)),
        }
    }
}
