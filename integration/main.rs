//! Tests that drive the real binary over sockets. They send only to loopback, or inside network
//! namespaces of their own.

#[macro_use]
mod support;

mod serving;
mod soak;

fn main() -> std::process::ExitCode {
    support::run(&[serving::TESTS, soak::TESTS])
}
