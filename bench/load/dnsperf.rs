//! Runs dnsperf, an independent load generator, as a check on the benchmark's own.

use std::io::Write;
use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use tempfile::NamedTempFile;

use super::saturate::{IN_FLIGHT, Tally};
use super::socket::SOURCE_PORTS;
use crate::names::Name;
use crate::process::child_command;

/// Cycles through `names` for `time`.
pub fn run(server: SocketAddr, names: impl Iterator<Item = Name>, time: Duration) -> Result<Tally> {
    let mut list = NamedTempFile::new_in(env!("CARGO_TARGET_TMPDIR"))?;
    list.write_all(names.map(|name| format!("{name} A\n")).collect::<String>().as_bytes())?;
    let (ip, port, seconds) = (server.ip(), server.port(), time.as_secs_f64());
    let flags =
        format!("-e -t 1 -s {ip} -p {port} -c {SOURCE_PORTS} -q {IN_FLIGHT} -l {seconds} -d");
    let output = child_command("dnsperf").args(flags.split(' ')).arg(list.path()).output()?;
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr).trim());

    let text = String::from_utf8(output.stdout)?;
    let figure = |label: &str| {
        let value = text.split_once(label).and_then(|(_, rest)| rest.split_whitespace().next());
        value
            .and_then(|value| value.parse::<f64>().ok())
            .context(format!("dnsperf gave no {label}"))
    };
    let replies = figure("NOERROR")? as u64;
    Ok(Tally {
        replies,
        lost: figure("Queries sent:")? as u64 - replies,
        elapsed: Duration::from_secs_f64(figure("Run time (s):")?),
    })
}
