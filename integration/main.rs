//! Tests that drive the real binary over sockets. They send only to loopback, or inside network
//! namespaces of their own.

#[macro_use]
mod support;

mod clients;
mod cluster;
mod consul;
mod fleet;
mod host;
mod import;
mod kubernetes;
mod limits;
mod listeners;
mod operate;
mod soak;
mod upstreams;

fn main() -> std::process::ExitCode {
    // The slowest first.
    let areas = [
        cluster::MODULES,
        limits::MODULES,
        fleet::MODULES,
        operate::MODULES,
        consul::MODULES,
        kubernetes::MODULES,
        host::MODULES,
        clients::MODULES,
        upstreams::MODULES,
        listeners::MODULES,
        &[import::TESTS, soak::TESTS],
    ];
    support::run(&areas.concat())
}
