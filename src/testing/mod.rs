//! Tests of the core on a virtual clock. `docs/testing.md` describes them.

mod allocations;
mod denials;
mod fleet;
mod floods;
mod large_sets;
mod probes;
mod scenario;
mod simulation;
mod tenfold;
mod watches;
mod world;

/// The number in an environment variable, if that is set.
fn number_from_env(variable: &str) -> Option<u64> {
    let text = std::env::var(variable).ok()?;
    Some(text.parse().unwrap_or_else(|_| panic!("{variable} must be a number, not {text:?}")))
}
