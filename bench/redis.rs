//! A Redis server on loopback, for holdfast's shared cache. It runs on the load's core.

use std::io::{BufRead, BufReader, Write};
use std::net::{SocketAddr, TcpStream};
use std::process::Stdio;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use crate::machine::free_address;
use crate::process::{Process, child_command};

/// Stops when dropped.
pub struct Redis {
    pub address: SocketAddr,
    _process: Process,
}

impl Redis {
    pub fn start() -> Result<Self> {
        let address = free_address()?;
        let mut command = child_command("redis-server");
        command.args(["--bind", &address.ip().to_string(), "--port", &address.port().to_string()]);
        command.args(["--save", ""]).current_dir(env!("CARGO_TARGET_TMPDIR"));
        let redis = Self { address, _process: Process(command.stdout(Stdio::null()).spawn()?) };
        redis.await_keys(0).context("had no redis-server")?;
        Ok(redis)
    }

    /// Waits until at least `count` names have been written.
    pub fn await_names(&self, count: u32) -> Result<()> {
        // holdfast keeps one key for each name, and one more to notice that the server was emptied.
        self.await_keys(count + 1).context("did not fill the shared cache")
    }

    fn await_keys(&self, least: u32) -> Result<()> {
        let started = Instant::now();
        loop {
            let keys = self.keys();
            if keys.as_ref().is_ok_and(|&keys| keys >= least) {
                return Ok(());
            }
            let in_time = started.elapsed() < Duration::from_secs(15);
            ensure!(in_time, "it had {} of {least} keys", keys?);
            thread::sleep(Duration::from_millis(20));
        }
    }

    fn keys(&self) -> Result<u32> {
        let mut stream = TcpStream::connect(self.address)?;
        stream.write_all(b"DBSIZE\r\n")?;
        let mut reply = String::new();
        BufReader::new(stream).read_line(&mut reply)?;
        Ok(reply.trim_start_matches(':').trim_end().parse()?)
    }
}
