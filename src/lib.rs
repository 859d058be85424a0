//! The `holdfast` program. The product is the binary: this library is not an API.

mod accept;
mod admin;
mod cache;
mod cli;
mod clock;
mod config;
mod counters;
mod discovery;
mod listen;
mod resolve;
mod sys;
mod upstream;
mod wire;

pub use cli::main;
