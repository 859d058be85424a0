//! The `shared-cache` keys: where the fleet's answers are kept.

use std::path::PathBuf;

use super::error::expected;
use super::value::Value;

#[derive(Debug, Clone, PartialEq)]
pub struct SharedCache {
    pub addresses: Vec<String>,
    pub password_file: Option<PathBuf>,
    /// Names a fleet whose hosts all see the same answers.
    pub prefix: String,
}

impl SharedCache {
    pub fn read(value: Value<'_>) -> Result<Self, String> {
        let addresses = value.list(|item| match item.text()? {
            text if text.starts_with("redis://") || text.starts_with("rediss://") => Ok(text),
            _ => Err("expected redis://HOST[:PORT] or rediss://HOST[:PORT]".to_owned()),
        })?;
        Ok(Self { addresses, password_file: None, prefix: "holdfast".to_owned() })
    }

    pub fn read_prefix(&mut self, value: Value<'_>) -> Result<(), String> {
        self.prefix = value.text()?;
        match self.prefix.is_empty() {
            true => Err(expected("a name for the fleet", &self.prefix)),
            false => Ok(()),
        }
    }
}
