//! A child process: pinned, measured, and never left behind.

use std::ffi::OsStr;
use std::fs;
use std::process::{Child, Command};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use nix::sys::signal::{Signal, kill};
use nix::time::clock_getcpuclockid;
use nix::unistd::Pid;

use crate::machine::proc_bytes;

/// Killed when dropped.
pub struct Process(pub Child);

/// A command that the kernel kills when the thread that started it ends, however that comes about.
pub fn child_command(program: impl AsRef<OsStr>) -> Command {
    let mut command = Command::new("setpriv");
    command.args(["--pdeathsig", "KILL"]).arg(program);
    command
}

impl Process {
    /// The sum of every thread's schedstat, including threads that have ended.
    pub fn cpu_time(&self) -> Result<Duration> {
        Ok(clock_getcpuclockid(self.pid())?.now()?.into())
    }

    /// The CPU time of each thread, the greatest first.
    pub fn thread_times(&self) -> Result<Vec<Duration>> {
        let mut times = Vec::new();
        for task in fs::read_dir(format!("/proc/{}/task", self.pid()))? {
            let schedstat = fs::read_to_string(task?.path().join("schedstat"))?;
            times.push(Duration::from_nanos(schedstat.split(' ').next().unwrap_or("").parse()?));
        }
        times.sort_by(|a, b| b.cmp(a));
        Ok(times)
    }

    pub fn resident_bytes(&self) -> Result<f64> {
        proc_bytes(&format!("{}/status", self.pid()), "VmRSS")
    }

    pub fn peak_resident_bytes(&self) -> Result<f64> {
        proc_bytes(&format!("{}/status", self.pid()), "VmHWM")
    }

    /// Sends SIGTERM, and returns how long the process took to exit.
    pub fn terminate(&mut self) -> Result<Duration> {
        let asked = Instant::now();
        kill(self.pid(), Signal::SIGTERM)?;
        while self.0.try_wait()?.is_none() {
            ensure!(asked.elapsed() < Duration::from_secs(30), "did not exit on SIGTERM");
            thread::sleep(Duration::from_millis(1));
        }
        Ok(asked.elapsed())
    }

    fn pid(&self) -> Pid {
        Pid::from_raw(self.0.id().cast_signed())
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}
