//! The `holdfast` program. The product is the binary: this library is not an API.
//!
//! `docs/architecture.md` describes the modules, each of which uses only those listed after it.

mod cli;

mod import;

mod daemon;

mod listen;

mod admin;

mod discovery;

mod answer;

mod refresh;

mod local;

mod fleet;

mod cache;

mod upstream;

mod wire;

mod config;

mod base;

#[cfg(test)]
mod testing;

pub use cli::main;

#[cfg(any(test, fuzzing))]
#[doc(hidden)]
pub mod properties;
