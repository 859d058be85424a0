//! The command line, with one file for each command.
//!
//! With no command, the program runs the daemon. Most commands send it a request through `client`
//! and print the reply.

mod check;
mod client;
mod completions;
mod dump;
mod explain;
mod flush;
mod import;
mod man;
mod reload;
mod status;
mod veto;

use std::io::{self, Write};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

use crate::{config, daemon};
use client::{Client, Format};

/// A caching DNS resolver that keeps service discovery answering through an outage
///
/// With no command, runs the resolver in the foreground.
#[derive(Debug, Parser)]
#[command(name = "holdfast", version)]
struct Cli {
    /// The configuration file [default: /etc/holdfast/holdfast.toml, if it exists]
    #[arg(long, short, global = true, value_name = "FILE")]
    config: Option<PathBuf>,

    /// Listen here instead of on the file's `listen` addresses; may be repeated
    #[arg(long, value_name = "ADDR", value_parser = config::parse_listen)]
    listen: Vec<SocketAddr>,

    /// Take the sockets and the cache of the daemon on the control socket, if one is running
    #[arg(long)]
    take_over: bool,

    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(Debug, Subcommand)]
enum Command {
    /// Validate a configuration and print the effective settings
    Check(check::Args),
    /// Show each zone's upstreams, entries and share of hits
    Status(Format),
    /// List every entry, stale ones included
    Dump(dump::Args),
    /// Show how a name resolves now, link by link
    Explain(explain::Args),
    /// Remove entries
    Flush(flush::Args),
    /// Read the configuration and certificates again
    Reload(Format),
    /// Leave a bad member out of answers for a while
    Veto(veto::Args),
    /// Translate an Unbound, dnsmasq or CoreDNS configuration, and list what does not carry over
    Import(import::Args),
    /// Print the manual page, as roff
    Man,
    /// Print a shell's completion script
    Completions(completions::Args),
}

/// Runs the command named by the process's arguments.
pub fn main() -> ExitCode {
    match run(Cli::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) if is_closed_pipe(&error) => ExitCode::SUCCESS,
        Err(error) => {
            // With stderr closed as well, the exit status is all that is left to say it.
            let _ = writeln!(io::stderr(), "holdfast: {error:#}");
            ExitCode::FAILURE
        }
    }
}

/// Commands write to `out`, because `println!` panics when the reader has gone.
fn run(cli: Cli) -> anyhow::Result<()> {
    let (config, out) = (cli.config.as_deref(), &mut io::stdout());
    match cli.command {
        None => daemon::run(daemon::Options {
            config: cli.config,
            listen: cli.listen,
            take_over: cli.take_over,
        }),
        Some(Command::Status(format)) => status::run(&format, &mut Client { config, out }),
        Some(Command::Dump(args)) => dump::run(args, &mut Client { config, out }),
        Some(Command::Explain(args)) => explain::run(args, &mut Client { config, out }),
        Some(Command::Flush(args)) => flush::run(args, &mut Client { config, out }),
        Some(Command::Reload(format)) => reload::run(&format, &mut Client { config, out }),
        Some(Command::Veto(args)) => veto::run(&args, &mut Client { config, out }),
        Some(Command::Import(args)) => import::run(&args, out),
        Some(Command::Check(args)) => check::run(&args, config, &cli.listen, out),
        Some(Command::Man) => man::run(Cli::command(), out),
        Some(Command::Completions(args)) => completions::run(&args, Cli::command(), out),
    }
}

/// Whether the reader of our output, such as `head`, has gone. A broken pipe to the daemon does
/// not match, because that error is wrapped in a context.
fn is_closed_pipe(error: &anyhow::Error) -> bool {
    let outermost = error.chain().next();
    let io_error = outermost.and_then(|error| error.downcast_ref::<io::Error>());
    io_error.is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe)
}
