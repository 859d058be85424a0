//! The machine: which core does what, which ports are free, and what to call the hardware.

use std::fs;
use std::net::{Ipv4Addr, SocketAddr, TcpListener, UdpSocket};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU16, Ordering::Relaxed};

use anyhow::{Context, Result};
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::unistd::Pid;

/// The cores this process was given, before it pinned itself.
pub static CORES: LazyLock<Vec<usize>> = LazyLock::new(|| {
    let allowed = sched_getaffinity(THIS_THREAD).expect("a thread may read its own affinity");
    (0..CpuSet::count()).filter(|&core| allowed.is_set(core) == Ok(true)).collect()
});

/// Servers take cores from the front of [`CORES`], and the load takes the last one. Threads
/// started after this call, the upstream's among them, stay on it.
pub fn move_to_load_core() -> Result<()> {
    let mut cores = CpuSet::new();
    cores.set(*CORES[1..].last().context("the benchmark needs two cores")?)?;
    Ok(sched_setaffinity(THIS_THREAD, &cores)?)
}

/// The resolvers of an outage run at once, and have thousands of client sockets between them.
pub fn raise_file_limit() -> Result<()> {
    let (_, hard) = getrlimit(Resource::RLIMIT_NOFILE)?;
    Ok(setrlimit(Resource::RLIMIT_NOFILE, hard, hard)?)
}

/// A loopback port below the ephemeral range, so that no client's socket takes it before the server
/// does. Ports are tried in turn, so that servers that start together get different ones.
pub fn free_address() -> Result<SocketAddr> {
    static NEXT: LazyLock<AtomicU16> =
        LazyLock::new(|| AtomicU16::new(rand::random_range(10_000..28_000)));
    let candidates = (0..100).map(|_| (Ipv4Addr::LOCALHOST, NEXT.fetch_add(1, Relaxed)));
    let is_free = |at: &SocketAddr| UdpSocket::bind(at).is_ok() && TcpListener::bind(at).is_ok();
    candidates.map(SocketAddr::from).find(is_free).context("no free port")
}

pub fn describe() -> Result<String> {
    let cpu = proc_field("cpuinfo", "model name").unwrap_or_else(|_| std::env::consts::ARCH.into());
    let is_virtual = proc_field("cpuinfo", "flags").is_ok_and(|flags| flags.contains("hypervisor"));
    let cores = if is_virtual { "virtual cores" } else { "cores" };
    let gib = proc_bytes("meminfo", "MemTotal")? / f64::from(1 << 30);
    let kernel = fs::read_to_string("/proc/sys/kernel/osrelease")?;
    Ok(format!("{cpu}, {} {cores}, {gib:.0} GiB, Linux {}", CORES.len(), kernel.trim()))
}

/// A size from a `Key: 123 kB` line of a file in /proc.
pub fn proc_bytes(file: &str, key: &str) -> Result<f64> {
    Ok(proc_field(file, key)?.trim_end_matches(" kB").parse::<f64>()? * 1024.0)
}

const THIS_THREAD: Pid = Pid::from_raw(0);

fn proc_field(file: &str, key: &str) -> Result<String> {
    let text = fs::read_to_string(format!("/proc/{file}"))?;
    let mut fields = text.lines().filter_map(|line| line.split_once(':'));
    let (_, value) = fields.find(|(name, _)| name.trim() == key).context(format!("no {key}"))?;
    Ok(value.trim().to_owned())
}
