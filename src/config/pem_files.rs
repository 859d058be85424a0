//! Reading certificates from PEM files. Each error names the `key` that gave the file.

use std::path::Path;

use rustls::RootCertStore;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::{self, PemObject};

use super::error::Error;
use super::text;

/// The checked text of a file of roots, for a client that builds its own TLS settings.
pub fn pem_roots(key: &'static str, path: &Path) -> Result<Vec<u8>, Error> {
    file_roots(key, path).and_then(|_| read(key, path)).map(String::into_bytes)
}

pub fn file_roots(key: &'static str, path: &Path) -> Result<RootCertStore, Error> {
    let mut roots = RootCertStore::empty();
    match roots.add_parsable_certificates(certificates(key, path)?) {
        (0, _) => Err(Error::credential(key, path, "found no usable certificate")),
        _ => Ok(roots),
    }
}

pub fn certificates(key: &'static str, path: &Path) -> Result<Vec<CertificateDer<'static>>, Error> {
    let pem = read(key, path)?;
    let chain: Result<Vec<_>, pem::Error> =
        CertificateDer::pem_slice_iter(pem.as_bytes()).collect();
    let chain = chain.ok().filter(|chain| !chain.is_empty());
    chain.ok_or_else(|| Error::credential(key, path, "expected PEM certificates"))
}

pub fn read(key: &'static str, path: &Path) -> Result<String, Error> {
    text::read(path).map_err(|error| Error::credential(key, path, error))
}
