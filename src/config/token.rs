//! The ACL token of a watch.

use super::keys::WATCH_TOKEN_FILE;
use super::{Error, Watch, text};

impl Watch {
    /// Reads the token, which is then fit for an HTTP header. No error quotes the file.
    pub fn token(&self) -> Result<Option<String>, Error> {
        let Some(path) = &self.token_file else {
            return Ok(None);
        };
        let fault = |reason: &str| Error::credential(WATCH_TOKEN_FILE, path, reason);
        let contents = text::read(path).map_err(|error| fault(&error.to_string()))?;
        match contents.trim() {
            "" => Err(fault("the file is empty")),
            token if token.chars().all(|c| c.is_ascii_graphic() && c != '"') => {
                Ok(Some(token.to_owned()))
            }
            _ => Err(fault("expected the token alone: one word of ASCII, without quotes")),
        }
    }
}
