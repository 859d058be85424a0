//! Gives the shared cache its server, and a way to look up that server's host names.

use std::io;
use std::net::IpAddr;
use std::sync::Arc;

use hickory_proto::rr::{Name, RecordType};
use tokio::runtime::Handle;

use super::follow::{Outcome, Stub};
use crate::answer::Resolver;
use crate::config::Config;
use crate::fleet::{LookUp, Redis};

/// Reads the password and the certificates, and changes nothing.
pub fn server(config: &Config, resolver: &Arc<Resolver>) -> anyhow::Result<Option<Redis>> {
    let Some(settings) = &config.server.shared_cache else { return Ok(None) };
    let (stub, main) = (Arc::new(Stub::new(resolver.clone())?), Handle::current());
    // A refresh runs on the thread whose query began it, and a reload may end the shared cache's.
    let look_up: LookUp = Arc::new(move |host| {
        let lookup =
            main.spawn(addresses(stub.clone(), format!("{}.", host.trim_end_matches('.'))));
        Box::pin(async { lookup.await? })
    });
    Ok(Some(Redis::new(settings, look_up)?))
}

/// The IPv4 addresses of `host`, or else its IPv6 addresses.
async fn addresses(stub: Arc<Stub>, host: String) -> io::Result<Vec<IpAddr>> {
    let name = Name::from_ascii(&host).map_err(io::Error::other)?;
    let mut reason = "it has no address".to_owned();
    for family in [RecordType::A, RecordType::AAAA] {
        match stub.lookup(&name, family).await {
            Outcome::Addresses(addresses, _) if !addresses.is_empty() => return Ok(addresses),
            Outcome::Failed(failure) => reason = failure,
            _ => {}
        }
    }
    Err(io::Error::other(format!("cannot look up {host}: {reason}")))
}
