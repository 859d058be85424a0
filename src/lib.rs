//! The `holdfast` program. The product is the binary: this library is not an API.

mod cli;
mod config;

pub use cli::main;
