//! Plays the scripts in `testdata/scenarios`, whose language `docs/testing.md` gives.

mod behaviour;
mod expect;
mod settings;
mod stage;
mod tests;

use std::path::Path;

use super::number_from_env;
use super::world::World;

pub use stage::Stage;

#[test]
fn every_scenario_holds() {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("testdata/scenarios");
    let only = std::env::var("HOLDFAST_SCENARIO").unwrap_or_default();
    let files = glob::glob(&format!("{}/**/*.scenario", folder.display())).unwrap();
    let files = files.map(Result::unwrap).filter(|file| file.to_string_lossy().contains(&only));
    let files = Vec::from_iter(files);
    assert!(!files.is_empty(), "no scenario matches {only:?}");

    let failures = Vec::from_iter(files.iter().filter_map(|file| {
        let script = std::fs::read_to_string(file).unwrap();
        check(&file.display().to_string(), &script).err()
    }));
    let (failed, total) = (failures.len(), files.len());
    assert!(failed == 0, "{failed} of {total} scenarios failed\n\n{}", failures.join("\n\n"));
}

/// Runs `test` on a new stage under each of a few jitters.
pub fn rehearse(test: impl AsyncFn(&mut Stage) -> anyhow::Result<()>) -> anyhow::Result<()> {
    (0..number_from_env("HOLDFAST_JITTERS").unwrap_or(2))
        .try_for_each(|seed| World::run(seed, async |world| test(&mut Stage::new(world)).await))
}

fn check(file: &str, script: &str) -> Result<(), String> {
    if !script.lines().any(|line| line.trim_start().starts_with("ask ")) {
        return Err(format!("{file}: it asks nothing"));
    }
    let line = std::cell::Cell::new(0);
    let play = || {
        rehearse(async |stage| {
            for (step, number) in script.lines().zip(1..) {
                line.set(number);
                stage.play(step).await?;
            }
            Ok(())
        })
    };
    let result = std::panic::catch_unwind(std::panic::AssertUnwindSafe(play));
    let result = result.unwrap_or_else(|_| Err(anyhow::anyhow!("panicked, as printed above")));
    result.map_err(|error| format!("{file}:{}: {error:#}", line.get()))
}
