//! The results, as Markdown on standard output and in the target folder.

pub mod format;
pub mod plot;
mod table;
mod targets;

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};

pub use table::Table;
pub use targets::{Bound, Rounds};

use crate::machine;
use crate::options::Options;
use crate::resolver::Program;

pub struct Report {
    verdicts: Vec<Vec<String>>,
    folder: PathBuf,
    file: File,
    holdfast_failed: bool,
}

impl Report {
    pub fn begin(options: &Options) -> Result<Self> {
        let scratch = Path::new(env!("CARGO_TARGET_TMPDIR"));
        let folder = scratch.with_file_name("bench");
        fs::create_dir_all(scratch)?;
        fs::create_dir_all(&folder)?;
        let file = File::create(folder.join("results.md"))?;
        let mut report = Self { verdicts: Vec::new(), folder, file, holdfast_failed: false };

        let versions = options.resolvers(Program::CACHES).into_iter().map(|resolver| {
            format!("{} {}", resolver.label, resolver.version().as_deref().unwrap_or("not found"))
        });
        report.write(&format!(
            "# Benchmark\n\n{}.\n{}.\nMedians of {} interleaved rounds of {} s. A ratio is the \
             median of each round's own, with its 95% confidence interval in brackets.\n",
            machine::describe()?,
            versions.collect::<Vec<_>>().join(", "),
            options.rounds,
            options.turn.as_secs_f64(),
        ))?;
        Ok(report)
    }

    pub fn add(&mut self, table: Table) -> Result<()> {
        self.holdfast_failed |= table.holdfast_failed;
        self.verdicts.extend_from_slice(&table.verdicts);
        self.write(&table.to_string())
    }

    /// Saves a picture beside the results, and returns its path.
    pub fn add_picture(&mut self, caption: &str, name: &str, svg: &str) -> Result<PathBuf> {
        let path = self.folder.join(name);
        fs::write(&path, svg)?;
        self.write(&format!("![{caption}]({name})\n"))?;
        Ok(path)
    }

    /// A missed target is a result. A row that holdfast could not finish is an error.
    pub fn finish(mut self) -> Result<()> {
        if !self.verdicts.is_empty() {
            self.verdicts.insert(0, targets::HEAD.map(String::from).to_vec());
            self.write(&format!("## Targets\n\n{}", format::grid(&self.verdicts)))?;
        }
        eprintln!("Saved in {}", self.folder.display());
        ensure!(!self.holdfast_failed, "holdfast failed a row: see the notes under the tables");
        Ok(())
    }

    fn write(&mut self, markdown: &str) -> Result<()> {
        println!("{markdown}");
        Ok(writeln!(self.file, "{markdown}")?)
    }
}
