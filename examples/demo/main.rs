//! `make demo`: takes the real resolver through an outage of a stand-in registry.

mod story;

use anyhow::Context;

fn main() -> anyhow::Result<()> {
    let binary = std::env::args_os().nth(1).context("usage: demo PATH-TO-HOLDFAST")?;
    story::tell(binary.as_ref(), &mut std::io::stdout())
}
