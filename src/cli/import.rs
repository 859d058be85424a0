//! `holdfast import`: translates another resolver's configuration.

use std::io::{self, Write};
use std::net::SocketAddr;
use std::path::PathBuf;

use crate::import::{self, Dialect};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The resolver whose file this is
    #[arg(value_name = "RESOLVER")]
    dialect: Dialect,
    /// Its configuration file; includes are followed
    file: PathBuf,
    /// For a Corefile with the kubernetes plugin: the address of that cluster's DNS service
    /// [default: 10.96.0.10]
    #[arg(long, value_name = "ADDR", value_parser = crate::config::parse_listen)]
    cluster_dns: Option<SocketAddr>,
}

pub fn run(args: &Args, out: &mut impl Write) -> anyhow::Result<()> {
    let imported = import::file(args.dialect, &args.file, args.cluster_dns)?;
    out.write_all(imported.config.as_bytes())?;
    let mut report = io::stderr().lock();
    if !imported.skipped.is_empty() {
        writeln!(report, "holdfast: these lines were not carried over:")?;
    }
    for skipped in &imported.skipped {
        writeln!(report, "{skipped}")?;
    }
    Ok(())
}
