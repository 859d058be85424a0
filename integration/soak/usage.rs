//! One process's memory and descriptors over time.

use std::{fmt, fs};

use super::faults::CYCLE;
use crate::support::Process;

/// A sample for each second.
#[derive(Default)]
pub struct Usage {
    kibibytes: Vec<usize>,
    descriptors: Vec<usize>,
}

impl Usage {
    pub fn sample(&mut self, process: &Process) {
        let status = process.proc("status");
        let resident = status.split_whitespace().skip_while(|word| *word != "VmRSS:").nth(1);
        self.kibibytes.push(resident.expect("the resolver is alive").parse().unwrap());
        self.descriptors.push(fs::read_dir(format!("/proc/{}/fd", process.id())).unwrap().count());
    }

    /// Compares the last quarter of the run with the second. In the first, the cache fills.
    pub fn conclude(&self) {
        let quarter = self.kibibytes.len().div_ceil(4);
        if quarter < CYCLE as usize {
            return println!("The run is too short to show whether usage is flat.");
        }
        for (what, samples, noise) in
            [("KiB resident", &self.kibibytes, 1024), ("descriptors", &self.descriptors, 4)]
        {
            let [early, late] = [1, 3].map(|nth| level(samples.chunks(quarter).nth(nth).unwrap()));
            let peak = samples.iter().max().unwrap();
            println!("{what}: {early} in the second quarter, {late} in the last, {peak} at most");
            assert!(late <= early + early / 10 + noise, "{what} grew");
        }
    }
}

/// The lower quartile: an outage raises usage for a while, and a leak raises it for good.
fn level(samples: &[usize]) -> usize {
    *samples.to_vec().select_nth_unstable(samples.len() / 4).1
}

impl fmt::Display for Usage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [kibibytes, descriptors] = [&self.kibibytes, &self.descriptors]
            .map(|samples| level(samples.rchunks(CYCLE as usize).next().unwrap_or(&[0])));
        write!(f, "{kibibytes} KiB, {descriptors} descriptors")
    }
}
