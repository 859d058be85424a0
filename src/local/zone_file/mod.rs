//! Reads records in the form of a zone file (RFC 1035 5), from a file or from the configuration.
//!
//! hickory's parser reads a whole file at once and cannot say which line an error is on. So the
//! file is divided into `statements` here, `reader` follows the directives and finds each record's
//! name, TTL and type, and `data` makes hickory's record data of the rest.

mod data;
mod reader;
mod statements;

pub use reader::{Record, read_file, read_lines};
