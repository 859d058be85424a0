//! Opening TCP connections, plain or encrypted, for upstreams and for watches.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::select_ok;
use rustls::pki_types::ServerName;
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;
use tokio_util::either::Either;

use crate::config::{self, Target};

/// How long one of a host name's addresses gets before the next is tried too (RFC 8305 5).
const ATTEMPT_DELAY: Duration = Duration::from_millis(250);

/// Opens connections to one server, encrypted if it was given a name to verify.
pub struct Connector {
    pub target: Target,
    tls: Option<(TlsConnector, String)>,
}

impl Connector {
    pub fn new(
        target: impl Into<Target>,
        tls_name: Option<&str>,
        alpn: &[u8],
        files: &config::ZoneTls,
    ) -> Result<Self, config::Error> {
        let Some(name) = tls_name else {
            return Ok(Self { target: target.into(), tls: None });
        };
        let mut config = config::tls::client(files)?;
        config.alpn_protocols = vec![alpn.to_vec()];
        let tls = Some((Arc::new(config).into(), name.to_owned()));
        Ok(Self { target: target.into(), tls })
    }

    pub async fn connect(&self) -> io::Result<Either<TcpStream, Box<TlsStream<TcpStream>>>> {
        let tcp = self.connect_tcp().await?;
        tcp.set_nodelay(true)?;
        let Some((connector, name)) = &self.tls else {
            return Ok(Either::Left(tcp));
        };
        let name = ServerName::try_from(name.clone()).map_err(io::Error::other)?;
        Ok(Either::Right(Box::new(Box::pin(connector.connect(name, tcp)).await?)))
    }

    /// A host name's addresses are read anew for each connection, so they follow its lookups.
    async fn connect_tcp(&self) -> io::Result<TcpStream> {
        let host = match &self.target {
            Target::Address(addr) => return TcpStream::connect(addr).await,
            Target::Named { host, .. } => host,
        };
        host.first_lookup().await;
        let attempt = |(addr, turn)| {
            Box::pin(async move {
                tokio::time::sleep(ATTEMPT_DELAY * turn).await;
                TcpStream::connect::<std::net::SocketAddr>(addr).await
            })
        };
        let attempts = Vec::from_iter(self.target.addresses().into_iter().zip(0..).map(attempt));
        if attempts.is_empty() {
            let error = host.found().error.unwrap_or_default();
            return Err(io::Error::other(format!("cannot look up {host}: {error}")));
        }
        Ok(select_ok(attempts).await?.0)
    }
}

#[cfg(test)]
mod tests {
    use tokio::net::TcpListener;

    use super::*;
    use crate::config::{Found, Host};

    #[tokio::test]
    async fn a_connection_goes_to_whichever_address_of_a_host_name_takes_it() {
        let listener = TcpListener::bind("127.0.0.2:0").await.unwrap();
        let addr = listener.local_addr().unwrap();
        let target = Target::parse("agent.example", addr.port(), &Host::default()).unwrap();
        let connector = Connector::new(target.clone(), None, b"", &Default::default()).unwrap();
        let host = target.host_name().unwrap();

        let fail = async { host.set_found(Found { addresses: vec![], error: Some("no".into()) }) };
        let (failed, ()) = tokio::join!(biased; connector.connect_tcp(), fail);
        assert_eq!(failed.unwrap_err().to_string(), "cannot look up agent.example: no");

        host.set_found(Found { addresses: vec![[127, 0, 0, 3].into(), addr.ip()], error: None });
        assert_eq!(connector.connect_tcp().await.unwrap().peer_addr().unwrap(), addr);
    }
}
