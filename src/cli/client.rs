//! Talking to the running daemon, for the commands that do.

use std::io::{self, BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, anyhow, bail};
use nix::unistd::geteuid;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::admin::protocol::{Line, Request};
use crate::config;

/// A reload that resizes a large cache is the slowest command.
const TIMEOUT: Duration = Duration::from_secs(60);

#[derive(Debug, clap::Args)]
pub struct Format {
    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// One command's connection to the daemon, and where its result is printed.
pub struct Client<'a> {
    pub config: Option<&'a Path>,
    pub out: &'a mut dyn Write,
}

/// How a result reads for people.
pub trait Show: Serialize + DeserializeOwned {
    fn show(&self, out: &mut dyn Write) -> io::Result<()>;
}

impl Client<'_> {
    /// For a command with one result.
    pub fn print<T: Show>(&mut self, request: &Request, format: &Format) -> anyhow::Result<()> {
        self.exchange(request, |item: T, out| match format.json {
            true => writeln!(out, "{}", serde_json::to_string_pretty(&item)?),
            false => item.show(out),
        })
    }

    /// For a command with any number of results, printed as they come. JSON is one array.
    pub fn print_list<T: Show>(
        &mut self,
        request: &Request,
        format: &Format,
        if_empty: &str,
    ) -> anyhow::Result<()> {
        let mut empty = true;
        self.exchange(request, |item: T, out| match (format.json, std::mem::take(&mut empty)) {
            (true, first) => {
                write!(out, "{}\n{}", if first { '[' } else { ',' }, serde_json::to_string(&item)?)
            }
            (false, _) => item.show(out),
        })?;
        match (format.json, empty) {
            (true, true) => writeln!(self.out, "[]")?,
            (true, false) => writeln!(self.out, "\n]")?,
            (false, true) => writeln!(io::stderr(), "{if_empty}")?,
            (false, false) => {}
        }
        Ok(())
    }

    fn exchange<T: Show>(
        &mut self,
        request: &Request,
        mut print: impl FnMut(T, &mut dyn Write) -> io::Result<()>,
    ) -> anyhow::Result<()> {
        const NO_REPLY: &str = "the daemon did not finish its reply";
        let mut stream = self.connect()?;
        stream.set_read_timeout(Some(TIMEOUT))?;
        stream
            .write_all(format!("{}\n", serde_json::to_string(request)?).as_bytes())
            .context(NO_REPLY)?;
        for line in BufReader::new(stream).lines() {
            let line = serde_json::from_str(&line.context(NO_REPLY)?);
            match line.context("cannot read the daemon's reply; is it of another version?")? {
                Line::Item(item) => print(item, self.out)?,
                Line::End => return Ok(()),
                Line::Error(error) => bail!(error),
            }
        }
        bail!(NO_REPLY)
    }

    fn connect(&self) -> anyhow::Result<UnixStream> {
        let paths = config::control_socket(self.config)?;
        for path in &paths {
            let error = match UnixStream::connect(path) {
                Ok(stream) => return Ok(stream),
                Err(error) => error,
            };
            let advice = match error.kind() {
                io::ErrorKind::NotFound | io::ErrorKind::ConnectionRefused => continue,
                io::ErrorKind::PermissionDenied => {
                    "; it is open to the daemon's user and group only, so try sudo"
                }
                _ => "",
            };
            bail!("cannot use the control socket {}: {error}{advice}", path.display());
        }
        let tried: Vec<_> = paths.iter().map(|path| path.display().to_string()).collect();
        let has_default = geteuid().is_root() || std::env::var_os("XDG_RUNTIME_DIR").is_some();
        let advice = match has_default {
            true => "",
            false => {
                ". One that has neither root nor XDG_RUNTIME_DIR needs the key `control-socket`"
            }
        };
        Err(anyhow!("no daemon is running: nothing listens on {}{advice}", tried.join(" or ")))
    }
}

/// Seconds, as people read them: `0.4s`, `12s`, `59m58s`.
pub fn span(seconds: f64) -> String {
    match Duration::try_from_secs_f64(seconds) {
        Ok(span) if seconds >= 10.0 => {
            humantime::format_duration(Duration::from_secs(span.as_secs()))
                .to_string()
                .replace(' ', "")
        }
        _ => format!("{seconds:.1}s"),
    }
}

/// `1 entry`, `2 entries`.
pub fn counted(count: impl Into<u64>, one: &str, many: &str) -> String {
    let count = count.into();
    format!("{count} {}", if count == 1 { one } else { many })
}
