//! A running resolver, with a folder of its own.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::net::SocketAddr;
use std::path::Path;
use std::process::{Command, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use tempfile::TempDir;

use super::config::{self, Addresses, Setup};
use super::program::Resolver;
use crate::machine::{CORES, free_address};
use crate::process::{Process, child_command};
use crate::{load, names};

pub struct Server {
    pub address: SocketAddr,
    /// Where holdfast serves its metrics, and Consul its API.
    pub http: SocketAddr,
    pub process: Process,
    command: Command,
    folder: TempDir,
}

impl Server {
    /// Returns once the resolver answers. It gets one core for each of its threads.
    pub fn start(resolver: &Resolver, setup: &Setup, upstream: SocketAddr) -> Result<Self> {
        let mut server = Self::spawn(resolver, setup, upstream)?;
        server.await_reply()?;
        Ok(server)
    }

    /// Returns once the resolver's port is open. With a silent upstream it may never answer.
    pub fn start_in_outage(
        resolver: &Resolver,
        setup: &Setup,
        upstream: SocketAddr,
    ) -> Result<Self> {
        let mut server = Self::spawn(resolver, setup, upstream)?;
        server.wait_until(|address| {
            let reply = load::ask(address, &[], Duration::from_millis(10));
            !reply.is_err_and(|error| error.kind() == ErrorKind::ConnectionRefused)
        })?;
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

    fn spawn(resolver: &Resolver, setup: &Setup, upstream: SocketAddr) -> Result<Self> {
        let listen = setup.listen.map_or_else(free_address, Ok)?;
        let at = Addresses { listen, http: free_address()?, upstream };
        let (arguments, text) = config::write(resolver.program, setup, &at);
        let folder = TempDir::new_in(env!("CARGO_TARGET_TMPDIR"))?;
        fs::write(folder.path().join(config::FILE), text)?;
        let log = File::create(folder.path().join(LOG))?;

        let cores = if setup.defaults { &CORES[..] } else { &CORES[..setup.threads] };
        let cores: Vec<_> = cores.iter().map(usize::to_string).collect();
        let binary = resolver.binary.canonicalize().unwrap_or_else(|_| resolver.binary.clone());
        let mut command = child_command("taskset");
        command.args(["--cpu-list", &cores.join(",")]).arg(binary).args(arguments.split(' '));
        command.current_dir(&folder).stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log);
        command.env("GOMAXPROCS", setup.threads.to_string());

        let process = Process(command.spawn().context("cannot run setpriv")?);
        Ok(Self { address: at.listen, http: at.http, process, command, folder })
    }

    fn await_reply(&mut self) -> Result<()> {
        let query = names::query_for("localhost", true);
        self.wait_until(|address| load::ask(address, &query, Duration::from_millis(100)).is_ok())
    }

    fn wait_until(&mut self, is_ready: impl Fn(SocketAddr) -> bool) -> Result<()> {
        let started = Instant::now();
        while !is_ready(self.address) {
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
