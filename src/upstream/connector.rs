//! Opening TCP connections, plain or encrypted, for upstreams and for watches.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use rustls::pki_types::ServerName;
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;
use tokio_util::either::Either;

use crate::config;

/// Opens connections to one address, encrypted if it was given a name to verify.
pub struct Connector {
    pub addr: SocketAddr,
    tls: Option<(TlsConnector, String)>,
}

impl Connector {
    pub fn new(
        addr: SocketAddr,
        tls_name: Option<&str>,
        alpn: &[u8],
        files: &config::ZoneTls,
    ) -> Result<Self, config::Error> {
        let Some(name) = tls_name else {
            return Ok(Self { addr, tls: None });
        };
        let mut config = config::tls::client(files)?;
        config.alpn_protocols = vec![alpn.to_vec()];
        let tls = Some((Arc::new(config).into(), name.to_owned()));
        Ok(Self { addr, tls })
    }

    pub async fn connect(&self) -> io::Result<Either<TcpStream, Box<TlsStream<TcpStream>>>> {
        let tcp = TcpStream::connect(self.addr).await?;
        tcp.set_nodelay(true)?;
        let Some((connector, name)) = &self.tls else {
            return Ok(Either::Left(tcp));
        };
        let name = ServerName::try_from(name.clone()).map_err(io::Error::other)?;
        Ok(Either::Right(Box::new(Box::pin(connector.connect(name, tcp)).await?)))
    }
}
