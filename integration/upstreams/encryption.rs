//! Upstreams behind TLS and HTTPS.

use std::net::UdpSocket;

use crate::support::*;

tests![
    a_client_certificate_is_presented,
    an_unknown_issuer_is_logged_and_nothing_is_sent,
    a_wrong_name_is_logged_and_nothing_is_sent,
];

fn a_client_certificate_is_presented() {
    let upstream = Upstream::with_ttl(60);
    upstream.require_client_certificates();
    for transport in Transport::ENCRYPTED {
        let holdfast = Setup::new()
            .zone("with", upstream.over(transport), CLIENT_CERTIFICATE)
            .zone("without", upstream.over(transport), "")
            .start();
        assert_eq!(holdfast.ask("web.with", A).data(), [ADDRESS]);
        assert_eq!(holdfast.ask("web.without", A).rcode(), ServFail);
        holdfast.wait_for_log("CertificateRequired");
    }
}

fn an_unknown_issuer_is_logged_and_nothing_is_sent() {
    assert_rejected("UnknownIssuer", |upstream| {
        let setup = Setup::forwarding_to(upstream);
        Certificates::generate().write_to(&setup.path(""));
        setup
    });
}

fn a_wrong_name_is_logged_and_nothing_is_sent() {
    assert_rejected("not valid for name", |upstream| {
        let misnamed = upstream.to_string().replace(SERVER_NAME, "other.test");
        Setup::new().zone(".", upstream, &format!("upstreams = ['{misnamed}']"))
    });
}

/// The upstream also takes plain text wherever a fallback would look for it.
fn assert_rejected(cause: &str, setup: impl Fn(Endpoint) -> Setup) {
    let _namespace = Namespace::enter();
    let listeners = Listeners { dns: "127.0.0.1:53".parse().unwrap(), ..Listeners::free() };
    let upstream = Upstream::scripted_on(listeners, |asked| [asked.answer([])]);
    for transport in Transport::ENCRYPTED {
        let same_port = UdpSocket::bind(upstream.over(transport).addr).unwrap();
        same_port.set_nonblocking(true).unwrap();
        let holdfast = setup(upstream.over(transport)).start();

        assert_eq!(holdfast.ask("web.test", A).rcode(), ServFail);
        holdfast.wait_for_log(cause);
        assert!(upstream.asked().is_empty(), "{:?}", upstream.asked());
        assert!(same_port.recv(&mut [0]).is_err());
    }
}
