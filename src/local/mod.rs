//! Names that holdfast answers itself, without asking an upstream.

pub mod localhost;
