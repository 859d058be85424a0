//! What a program feels: the time of `getaddrinfo` through holdfast, and straight to a real Consul.
//!
//! The C library takes its nameserver from /etc/resolv.conf and always uses port 53. So all of this
//! runs on a thread with mount and network namespaces of its own, and the host's are not touched.

use std::fs;
use std::net::{Ipv4Addr, SocketAddr, ToSocketAddrs};
use std::path::Path;
use std::process::Command;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use nix::sched::{CloneFlags, unshare};
use tempfile::NamedTempFile;

use crate::lineup::{Lineup, interleave};
use crate::options::Options;
use crate::report::{Table, format};
use crate::resolver::{CONSUL_SERVICE, Program, Resolver, Server, Setup};
use crate::stats::{Ratio, Sample};

pub fn run(options: &Options) -> Table {
    let caption = format!(
        "{RATE} lookups a second of a service with {} members, each for A and AAAA. Consul has its \
         default TTL of 0, and shares a core with holdfast.",
        CONSUL_SERVICE.1
    );
    let mut table = Table::new("getaddrinfo", caption);
    let measured = thread::scope(|scope| scope.spawn(|| measure(options)).join());
    match measured.expect("a run does not panic") {
        Ok(turns) => tabulate(&turns, &mut table),
        Err(error) => _ = table.note(format!("Skipped: {error:#}.")),
    }
    table
}

/// Lookups a second.
const RATE: u32 = 100;
const WATCHING: &str = "with watch";

struct Lookup {
    seconds: f64,
    addresses: usize,
}

/// The lookups of each round.
type Turns = Lineup<Vec<Vec<Lookup>>>;

fn measure(options: &Options) -> Result<Turns> {
    let consul = Resolver::peer(Program::Consul).context("CONSUL names no binary")?;
    let resolv_conf = enter_namespaces()?;
    let mut addresses = (1..).map(|host| SocketAddr::from((Ipv4Addr::new(127, 0, 0, host), 53)));

    let setup = Setup { listen: addresses.next(), ..Setup::PLAIN };
    // Consul has no upstream, and ignores the one that it is given.
    let agent = Server::start(&consul, &setup, (Ipv4Addr::LOCALHOST, 0).into())?;
    await_service(resolv_conf.path(), agent.address)?;

    let builds = options.resolvers(&[Program::Holdfast]);
    let mut resolvers: Vec<_> = builds.iter().map(|build| build.variant(WATCHING)).collect();
    resolvers.extend(builds.into_iter().chain([consul]));
    let mut running = Vec::new();
    let nameservers = Lineup::new(resolvers, |resolver| {
        if !resolver.is_holdfast() {
            return Ok(agent.address);
        }
        let watch = resolver.label.ends_with(WATCHING).then_some(agent.http);
        let setup = Setup { listen: addresses.next(), watch, ..Setup::DISCOVERY };
        let server = Server::start(resolver, &setup, agent.address)?;
        let address = server.address;
        running.push(server);
        // The first lookups start the watch, and are not timed.
        turn(resolv_conf.path(), address, RATE / 2)?;
        Ok(address)
    });
    let count = (options.turn * RATE).as_secs() as u32;
    let timed = |&nameserver: &_| turn(resolv_conf.path(), nameserver, count);
    Ok(interleave(options.rounds, &[nameservers], timed).remove(0))
}

fn tabulate(turns: &Turns, table: &mut Table) {
    let seconds = |lookup: &Lookup| lookup.seconds;
    for rank in [50, 99] {
        table.figures(&format!("p{rank}"), turns, format::time, |turns| {
            Sample::of(turns.iter().flatten().map(seconds)).percentile(rank)
        });
    }
    let median = |turn: &Vec<Lookup>| Sample::of(turn.iter().map(seconds)).median();
    let medians = turns.map(|turns| turns.iter().map(median).collect::<Vec<_>>());
    for (_, direct) in medians.of(Program::Consul) {
        let ratios = medians.map(|medians| Ratio::paired(medians, direct));
        table.row("p50, against Consul", &ratios.only(Resolver::is_holdfast), format::ratio);
    }
    table.figures("Fewest addresses in a result", turns, format::count, |turns| {
        turns.iter().flatten().map(|lookup| lookup.addresses).min().unwrap_or(0) as f64
    });
}

/// Moves this thread, and all that it starts from now on, into new namespaces. Returns the file
/// that they see as /etc/resolv.conf.
fn enter_namespaces() -> Result<NamedTempFile> {
    unshare(CloneFlags::CLONE_NEWNS | CloneFlags::CLONE_NEWNET)
        .context("making namespaces needs root, or `unshare --map-root-user`")?;
    // This comes first, or the mounts below could spread to the host.
    command("mount", &["--make-rprivate", "/"])?;
    command("ip", &["link", "set", "lo", "up"])?;
    // The host's name service cache would answer from outside the namespaces.
    if Path::new("/run/nscd").exists() {
        command("mount", &["-t", "tmpfs", "none", "/run/nscd"])?;
    }
    cover("/etc/nsswitch.conf", "hosts: files dns\n")?;
    cover("/etc/resolv.conf", "")
}

/// Mounts a new file with `text` over `path`.
fn cover(path: &str, text: &str) -> Result<NamedTempFile> {
    let file = NamedTempFile::new_in(env!("CARGO_TARGET_TMPDIR"))?;
    fs::write(&file, text)?;
    command("mount", &["--bind", &file.path().to_string_lossy(), path])?;
    Ok(file)
}

fn command(program: &str, arguments: &[&str]) -> Result<()> {
    let output = Command::new(program).args(arguments).output();
    let output = output.with_context(|| format!("cannot run {program}"))?;
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr).trim());
    Ok(())
}

/// A new agent answers before it has elected itself and registered its services.
fn await_service(resolv_conf: &Path, agent: SocketAddr) -> Result<()> {
    let started = Instant::now();
    while let Err(error) = turn(resolv_conf, agent, RATE / 2) {
        ensure!(started.elapsed() < Duration::from_secs(30), "Consul {error:#}");
        thread::sleep(Duration::from_millis(100));
    }
    Ok(())
}

fn turn(resolv_conf: &Path, nameserver: SocketAddr, count: u32) -> Result<Vec<Lookup>> {
    // glibc reads the file again when its time or size has changed. That lookup is not timed.
    fs::write(resolv_conf, format!("nameserver {}\n", nameserver.ip()))?;
    let name = format!("{}.service.consul.", CONSUL_SERVICE.0);
    look_up(&name)?;
    let started = Instant::now();
    let on_time = |index| {
        thread::sleep((Duration::from_secs(1) * index / RATE).saturating_sub(started.elapsed()));
        look_up(&name)
    };
    (1..=count).map(on_time).collect()
}

fn look_up(name: &str) -> Result<Lookup> {
    let started = Instant::now();
    let addresses = (name, 0).to_socket_addrs().context("failed a lookup")?.count();
    Ok(Lookup { seconds: started.elapsed().as_secs_f64(), addresses })
}
