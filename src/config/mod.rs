//! The configuration: what the keys mean, and how files become settings.

mod settings;

pub use settings::*;
