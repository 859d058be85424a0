//! Lets the Redis client look up host names the way the rest of the program does.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use futures_util::future::BoxFuture;
use redis::RedisFuture;
use redis::io::AsyncDNSResolver;

/// Gives the addresses of a host name.
pub type LookUp = Arc<dyn Fn(&str) -> BoxFuture<'static, io::Result<Vec<IpAddr>>> + Send + Sync>;

#[derive(Clone)]
pub struct Names(pub LookUp);

impl Names {
    pub async fn addresses(&self, host: &str) -> io::Result<Vec<IpAddr>> {
        match host.parse() {
            Ok(address) => Ok(vec![address]),
            Err(_) => self.0(host).await,
        }
    }
}

impl AsyncDNSResolver for Names {
    fn resolve<'a, 'b: 'a>(
        &'a self,
        host: &'b str,
        port: u16,
    ) -> RedisFuture<'a, Box<dyn Iterator<Item = SocketAddr> + Send + 'a>> {
        Box::pin(async move {
            let addresses = self.addresses(host).await?.into_iter();
            Ok(Box::new(addresses.map(move |address| SocketAddr::new(address, port))) as Box<_>)
        })
    }
}
