//! The root certificates that one configuration has read so far.
//!
//! Reading the system's roots takes some milliseconds, and hundreds of zones may use them.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use rustls::RootCertStore;

use super::error::Error;

/// All zones of a configuration share one. A reload makes a new one, and so reads the files again.
#[derive(Debug, Clone, Default)]
pub struct RootCache(Arc<Mutex<HashMap<Option<PathBuf>, Arc<RootCertStore>>>>);

impl RootCache {
    /// The roots of `file`, or the system's. `read` is called only the first time.
    pub fn get(
        &self,
        file: Option<&Path>,
        read: impl FnOnce() -> Result<RootCertStore, Error>,
    ) -> Result<Arc<RootCertStore>, Error> {
        let (mut cache, file) = (self.0.lock(), file.map(Path::to_owned));
        if let Some(roots) = cache.get(&file) {
            return Ok(roots.clone());
        }
        Ok(cache.entry(file).or_insert(Arc::new(read()?)).clone())
    }
}

/// A cache is no setting, so it makes no two zones differ.
impl PartialEq for RootCache {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_zones_of_a_configuration_read_the_roots_once() {
        let text = "[[zone]]\nname = ['a', 'b']\nupstreams = 'tls://192.0.2.1'\n\
                    [[zone]]\nname = 'c'\nupstreams = 'tls://192.0.2.1'";
        let mut reads = 0;
        for _reload in 0..2 {
            for zone in crate::config::parse(text).unwrap().zones {
                let read = || {
                    reads += 1;
                    Ok(RootCertStore::empty())
                };
                zone.tls.roots.get(None, read).unwrap();
            }
        }
        assert_eq!(reads, 2);
    }
}
