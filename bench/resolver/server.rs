//! A running resolver, with a folder of its own.

use std::fs::{self, File};
use std::net::{Ipv4Addr, SocketAddr, TcpListener, UdpSocket};
use std::path::Path;
use std::process::{Command, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use tempfile::TempDir;

use super::config::{self, Addresses, Setup};
use super::program::Resolver;
use crate::process::{Process, child_command};
use crate::{load, machine, names};

pub struct Server {
    pub address: SocketAddr,
    pub process: Process,
    command: Command,
    folder: TempDir,
}

impl Server {
    /// Returns once the resolver answers. It gets one core for each of its threads.
    pub fn start(resolver: &Resolver, setup: &Setup, upstream: SocketAddr) -> Result<Self> {
        let at = Addresses { listen: free_address()?, metrics: free_address()?, upstream };
        let (arguments, text) = config::write(resolver.program, setup, &at);
        let folder = TempDir::new_in(env!("CARGO_TARGET_TMPDIR"))?;
        fs::write(folder.path().join(config::FILE), text)?;
        let log = File::create(folder.path().join(LOG))?;

        let cores: Vec<_> = machine::CORES[..setup.threads].iter().map(usize::to_string).collect();
        let binary = resolver.binary.canonicalize().unwrap_or_else(|_| resolver.binary.clone());
        let mut command = child_command("taskset");
        command.args(["--cpu-list", &cores.join(",")]).arg(binary).args(arguments.split(' '));
        command.current_dir(&folder).stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log);

        let process = Process(command.spawn().context("cannot run setpriv")?);
        let mut server = Self { address: at.listen, process, command, folder };
        server.await_reply()?;
        Ok(server)
    }

    /// Starts it again in the same folder.
    pub fn restart(&mut self) -> Result<()> {
        self.process = Process(self.command.spawn()?);
        self.await_reply()
    }

    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    fn await_reply(&mut self) -> Result<()> {
        let started = Instant::now();
        let query = names::query_for("localhost", true);
        while load::ask(self.address, &query, Duration::from_millis(100)).is_err() {
            if self.process.0.try_wait()?.is_some() {
                let log = fs::read_to_string(self.folder().join(LOG))?;
                bail!("exited at start: {}", log.split_whitespace().collect::<Vec<_>>().join(" "));
            }
            ensure!(started.elapsed() < Duration::from_secs(30), "did not start to answer");
            thread::sleep(Duration::from_millis(2));
        }
        Ok(())
    }
}

const LOG: &str = "log";

/// Below the ephemeral range, so that no client's socket takes it before the server does.
fn free_address() -> Result<SocketAddr> {
    let candidates = (0..100).map(|_| (Ipv4Addr::LOCALHOST, rand::random_range(10_000..32_000)));
    let is_free = |at: &SocketAddr| UdpSocket::bind(at).is_ok() && TcpListener::bind(at).is_ok();
    candidates.map(SocketAddr::from).find(is_free).context("no free port")
}
