//! `holdfast check`: validates a configuration and prints the effective settings.

use std::io::{self, Write};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail};

use crate::config::{self, Config, Zone, ZoneTls, tls};
use crate::local::LocalData;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The file to check, as an alternative to --config
    file: Option<PathBuf>,
}

pub fn run(
    args: &Args,
    config_flag: Option<&Path>,
    listen: &[SocketAddr],
    out: &mut impl Write,
) -> anyhow::Result<()> {
    let file = match (args.file.as_deref(), config_flag) {
        (Some(file), Some(other)) if file != other => bail!("give FILE or --config, not both"),
        (file, flag) => file.or(flag),
    };
    let config = config::load(file, listen)?;
    open_credentials(&config)?;
    let local = LocalData::load(&config, &LocalData::default())?;

    if file.is_none() && !Path::new(config::DEFAULT_FILE).exists() {
        writeln!(out, "# There is no {}: these are the defaults.", config::DEFAULT_FILE)?;
    }
    write!(out, "{config}")?;
    for warning in config.warnings.iter().chain(local.warnings()) {
        writeln!(io::stderr(), "holdfast: warning: {warning}")?;
    }
    Ok(())
}

fn open_credentials(config: &Config) -> anyhow::Result<()> {
    if let Some(identity) = &config.server.identity {
        tls::server(identity)?;
    }
    if let Some(shared) = &config.server.shared_cache {
        shared.credentials()?;
    }
    for zone in &config.zones {
        open_zone_credentials(zone).with_context(|| format!("zone {}", zone.name))?;
    }
    Ok(())
}

fn open_zone_credentials(zone: &Zone) -> anyhow::Result<()> {
    let tls_is_for_watch = zone.watch.as_ref().is_some_and(|watch| watch.default_ca().is_some());
    if zone.uses_tls() && !tls_is_for_watch || zone.tls != ZoneTls::default() {
        tls::client(&zone.tls)?;
    }
    let Some(watch) = &zone.watch else { return Ok(()) };
    if let Err(error) = watch.server() {
        // A pod's configuration is usually checked before it gets there.
        writeln!(
            io::stderr(),
            "holdfast: warning: the watch's credentials were not checked: {error}"
        )?;
        return Ok(());
    }
    if tls_is_for_watch {
        tls::client(&zone.tls.for_watch(watch))?;
    }
    watch.token()?;
    Ok(())
}
