//! Certificates, keys and tokens.

use std::sync::Arc;

use rustls::{ClientConnection, Connection, ServerConnection};

use super::*;
use crate::config::{Identity, Watch, ZoneTls, tls};

#[test]
fn a_client_trusts_only_its_ca_and_only_for_the_right_name() {
    let (server, stranger) = (Pair::new(), Pair::new());
    assert_eq!(handshake(&server, &server, "dns.example"), Ok(()));
    for (ca, name) in [(&stranger, "dns.example"), (&server, "other.example")] {
        let outcome = handshake(&server, ca, name);
        assert!(matches!(outcome, Err(rustls::Error::InvalidCertificate(_))), "{outcome:?}");
    }
}

#[test]
fn a_client_certificate_is_offered() {
    let pair = Pair::new();
    let zone = ZoneTls {
        ca: Some(pair.identity().cert),
        identity: Some(pair.identity()),
        roots: Default::default(),
    };
    assert!(tls::client(&zone).unwrap().client_auth_cert_resolver.has_certs());
}

#[test]
fn the_file_at_fault_is_named() {
    let pairs = [Pair::new(), Pair::new()];
    let [own, other] = [&pairs[0], &pairs[1]].map(Pair::identity);
    for (cert, key, setting, reason) in [
        (&own.cert, &other.key, "tls-key: ", "not the key of the first certificate"),
        (&own.cert, &own.cert, "tls-key: ", "expected an unencrypted PEM private key"),
        (&own.key, &own.key, "tls-cert: ", "expected PEM certificates"),
    ] {
        let identity = Identity { cert: cert.clone(), key: key.clone() };
        let error = tls::server(&identity).unwrap_err().to_string();
        assert!(error.starts_with(setting) && error.contains(reason), "{error}");
    }
}

#[test]
fn a_token_is_trimmed() {
    assert_eq!(token("\u{feff} s3cret\r\n").unwrap().as_deref(), Some("s3cret"));
}

#[test]
fn a_token_unfit_for_a_header_is_refused_and_not_quoted() {
    for contents in ["\n", "s3cret\nX-Other: 1", "\"s3cret\"", "s3cret\u{e9}"] {
        let error = token(contents).unwrap_err();
        assert!(!format!("{error} {error:?}").contains("s3cret"));
    }
}

/// A self-signed certificate for `dns.example`, and its key.
struct Pair([NamedTempFile; 2]);

impl Pair {
    fn new() -> Self {
        let made = rcgen::generate_simple_self_signed(["dns.example".to_owned()]).unwrap();
        Self([made.cert.pem(), made.signing_key.serialize_pem()].map(|pem| saved(pem.as_bytes())))
    }

    fn identity(&self) -> Identity {
        let [cert, key] = self.0.each_ref().map(|file| file.path().to_owned());
        Identity { cert, key }
    }
}

fn handshake(server: &Pair, ca: &Pair, name: &'static str) -> Result<(), rustls::Error> {
    let zone = ZoneTls { ca: Some(ca.identity().cert), identity: None, roots: Default::default() };
    let client = Arc::new(tls::client(&zone).unwrap());
    let server = Arc::new(tls::server(&server.identity()).unwrap());
    let mut from = Connection::from(ClientConnection::new(client, name.try_into().unwrap())?);
    let mut to = Connection::from(ServerConnection::new(server)?);
    while from.is_handshaking() || to.is_handshaking() {
        let mut flight = Vec::new();
        from.write_tls(&mut flight).unwrap();
        to.read_tls(&mut flight.as_slice()).unwrap();
        to.process_new_packets()?;
        std::mem::swap(&mut from, &mut to);
    }
    Ok(())
}

fn token(contents: &str) -> Result<Option<String>, Error> {
    let file = saved(contents.as_bytes());
    let watch = Watch {
        registry: crate::config::Registry::OwnCluster,
        token_file: Some(file.path().to_owned()),
    };
    watch.token()
}
