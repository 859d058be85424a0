//! A certificate authority, and one certificate of its making for servers and clients alike.

use std::fs;
use std::path::Path;
use std::sync::{Arc, LazyLock};

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustls::crypto::{CryptoProvider, ring};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::{ClientConfig, RootCertStore, ServerConfig};
use tokio_rustls::TlsAcceptor;

pub const SERVER_NAME: &str = "dns.test";
/// The keys with which a zone presents the certificate.
pub const CLIENT_CERTIFICATE: &str = "tls-client-cert = 'cert.pem'\ntls-client-key = 'key.pem'";

/// What every server presents and every client trusts, unless a test says otherwise.
pub static TRUSTED: LazyLock<Certificates> = LazyLock::new(Certificates::generate);

/// As PEM.
pub struct Certificates {
    ca: String,
    cert: String,
    key: String,
}

impl Certificates {
    pub fn generate() -> Self {
        Self::generate_for(SERVER_NAME)
    }

    /// For a host name or an address.
    pub fn generate_for(server: &str) -> Self {
        let mut ca = CertificateParams::default();
        ca.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        ca.distinguished_name.push(DnType::CommonName, format!("CA {}", rand::random::<u64>()));
        let ca = CertifiedIssuer::self_signed(ca, KeyPair::generate().unwrap()).unwrap();
        let key = KeyPair::generate().unwrap();
        let cert = CertificateParams::new([server.to_owned()]).unwrap().signed_by(&key, &ca);
        Self { ca: ca.pem(), cert: cert.unwrap().pem(), key: key.serialize_pem() }
    }

    /// As `ca.pem`, `cert.pem` and `key.pem`.
    pub fn write_to(&self, folder: &Path) {
        for (name, pem) in [("ca", &self.ca), ("cert", &self.cert), ("key", &self.key)] {
            fs::write(folder.join(name).with_extension("pem"), pem).unwrap();
        }
    }

    pub fn client(&self, alpn: &str) -> Arc<ClientConfig> {
        let builder =
            ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
        let mut config =
            builder.unwrap().with_root_certificates(self.roots()).with_no_client_auth();
        config.alpn_protocols = vec![alpn.into()];
        Arc::new(config)
    }

    /// If `mutual`, it takes only clients that have a certificate of the same authority.
    pub fn server(&self, alpn: &str, mutual: bool) -> TlsAcceptor {
        let clients = match mutual {
            true => WebPkiClientVerifier::builder_with_provider(self.roots(), provider())
                .build()
                .unwrap(),
            false => WebPkiClientVerifier::no_client_auth(),
        };
        let cert = CertificateDer::from_pem_slice(self.cert.as_bytes()).unwrap();
        let key = PrivateKeyDer::from_pem_slice(self.key.as_bytes()).unwrap();
        let builder =
            ServerConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
        let builder = builder.unwrap().with_client_cert_verifier(clients);
        let mut config = builder.with_single_cert(vec![cert], key).unwrap();
        config.alpn_protocols = vec![alpn.into()];
        Arc::new(config).into()
    }

    fn roots(&self) -> Arc<RootCertStore> {
        let mut roots = RootCertStore::empty();
        roots.add(CertificateDer::from_pem_slice(self.ca.as_bytes()).unwrap()).unwrap();
        Arc::new(roots)
    }
}

#[expect(deprecated, reason = "it is the one provider that the product is built with")]
fn provider() -> Arc<CryptoProvider> {
    Arc::new(ring::default_provider())
}
