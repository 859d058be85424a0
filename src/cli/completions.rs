//! `holdfast completions`: prints a shell's completion script.

use std::io::Write;

use clap_complete::Shell;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The shell to complete for
    shell: Shell,
}

pub fn run(args: &Args, mut program: clap::Command, out: &mut impl Write) -> anyhow::Result<()> {
    // The generator panics if a write fails, so it gets a writer that cannot.
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut program, "holdfast", &mut script);
    Ok(out.write_all(&script)?)
}
