//! Turns certificate files into rustls settings.

use std::sync::Arc;

use rustls::crypto::{CryptoProvider, ring};
use rustls::pki_types::PrivateKeyDer;
use rustls::pki_types::pem::PemObject;
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{ClientConfig, RootCertStore, ServerConfig};

use super::error::Error;
use super::keys::{TLS_CA, TLS_CERT, TLS_CLIENT_CERT, TLS_CLIENT_KEY, TLS_KEY};
use super::pem_files::{certificates, file_roots, read};
use super::settings::{Config, Identity, ZoneTls};

/// For a zone's encrypted upstreams and its watch.
pub fn client(tls: &ZoneTls) -> Result<ClientConfig, Error> {
    let ca = tls.ca.as_deref();
    let roots = tls.roots.get(ca, || ca.map_or_else(system_roots, |ca| file_roots(TLS_CA, ca)))?;
    let builder = ClientConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .map_err(Error::Tls)?
        .with_root_certificates(roots);
    let Some(identity) = &tls.identity else {
        return Ok(builder.with_no_client_auth());
    };
    let certified = certified(identity, TLS_CLIENT_CERT, TLS_CLIENT_KEY)?;
    Ok(builder.with_client_cert_resolver(certified))
}

/// Reads the files of each zone with an encrypted upstream. An upstream with a host name has no
/// channel until it has an address, and by then it would be too late to reject the configuration.
pub fn check_upstreams(config: &Config) -> Result<(), Error> {
    let mut zones = config.zones.iter().filter(|zone| zone.has_encrypted_upstreams());
    zones.try_for_each(|zone| client(&zone.tls).map(drop))
}

/// For the encrypted listeners, which add their own ALPN.
pub fn server(identity: &Identity) -> Result<ServerConfig, Error> {
    Ok(ServerConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .map_err(Error::Tls)?
        .with_no_client_auth()
        .with_cert_resolver(certified(identity, TLS_CERT, TLS_KEY)?))
}

#[expect(deprecated, reason = "ring lacks post-quantum key exchange, but is light to build")]
fn provider() -> Arc<CryptoProvider> {
    Arc::new(ring::default_provider())
}

fn system_roots() -> Result<RootCertStore, Error> {
    let mut roots = RootCertStore::empty();
    match roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs) {
        (0, _) => Err(Error::NoSystemRoots),
        _ => Ok(roots),
    }
}

fn certified(
    identity: &Identity,
    cert_key: &'static str,
    key_key: &'static str,
) -> Result<Arc<SingleCertAndKey>, Error> {
    let Identity { cert, key } = identity;
    let chain = certificates(cert_key, cert)?;
    // The parser's own message is not used, because it may quote the private key.
    let private = PrivateKeyDer::from_pem_slice(read(key_key, key)?.as_bytes())
        .map_err(|_| Error::credential(key_key, key, "expected an unencrypted PEM private key"))?;
    match CertifiedKey::from_der(chain, private, &provider()) {
        Ok(certified) => Ok(Arc::new(certified.into())),
        Err(rustls::Error::InconsistentKeys(_)) => {
            let reason = format!("not the key of the first certificate in {}", cert.display());
            Err(Error::credential(key_key, key, reason))
        }
        Err(error @ rustls::Error::InvalidCertificate(_)) => {
            Err(Error::credential(cert_key, cert, error))
        }
        Err(error) => Err(Error::credential(key_key, key, error)),
    }
}
