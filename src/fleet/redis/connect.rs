//! Finding the server that takes writes.
//!
//! An address does not say whether it is a plain server, a Sentinel or a node of a cluster. The
//! reply to HELLO does, and every user may send that, so the operator need not.

use std::collections::HashMap;
use std::time::Duration;

use futures_util::future::select_ok;
use redis::aio::MultiplexedConnection;
use redis::cluster::ClusterClientBuilder;
use redis::io::tcp::TcpSettings;
use redis::sentinel::{SentinelClientBuilder, SentinelServerType};
use redis::{AsyncConnectionConfig, Client, ConnectionAddr, ConnectionInfo, ErrorKind};
use redis::{IntoConnectionInfo, RedisConnectionInfo, RedisError, RedisResult, Role};
use redis::{ServerErrorKind, TlsCertificates, TlsMode, Value, cmd};

use super::connection::{RedisConnection, describe};
use super::names::{LookUp, Names};
use crate::config::Error;
use crate::config::shared_cache::{Address, Credentials, SharedCache};
use crate::fleet::server::{Connection, Failure, Reply, Server};

/// How long one address is tried alone, before the next one is tried beside it.
const HEAD_START: Duration = Duration::from_millis(100);
const ADDRESS_TIMEOUT: Duration = Duration::from_secs(4);

pub struct Redis {
    pub settings: SharedCache,
    credentials: Credentials,
    names: Names,
}

impl Redis {
    /// Reads the password and the certificates, and connects to nothing.
    pub fn new(settings: &SharedCache, look_up: LookUp) -> Result<Self, Error> {
        let credentials = settings.credentials()?;
        Ok(Self { settings: settings.clone(), credentials, names: Names(look_up) })
    }

    pub fn is_same_as(&self, other: &Self) -> bool {
        self.settings == other.settings && self.credentials == other.credentials
    }

    async fn connect_through(&self, address: &Address) -> RedisResult<Box<dyn Connection>> {
        // A Sentinel often has no password even though its servers do, and never has a database.
        let with_password = self.greet(address, true).await;
        let (mut client, hello, signed_in) = match with_password {
            Ok((client, hello)) => (client, hello, true),
            Err(error) if error.kind() == ErrorKind::AuthenticationFailed => {
                match self.greet(address, false).await {
                    Ok((client, hello)) if hello.mode == "sentinel" => (client, hello, false),
                    _ => return Err(error),
                }
            }
            Err(error) => return Err(error),
        };
        let mut client = match hello.mode.as_str() {
            "cluster" => return self.connect_to_cluster(address).await,
            "sentinel" => {
                let primary = primary_name(address, &mut client).await?;
                self.connect_to_primary(address, &primary, signed_in).await?
            }
            _ if hello.is_replica => return Err(unusable("it is a replica, and takes no writes")),
            _ if address.primary.is_some() => return Err(unusable("it is not a Sentinel")),
            _ => client,
        };
        if let Some(database) = address.database.filter(|&database| database != 0) {
            cmd("SELECT").arg(database).exec_async(&mut client).await?;
        }
        Ok(RedisConnection::boxed(client, self.credentials.password.clone()))
    }

    async fn greet(
        &self,
        address: &Address,
        sign_in: bool,
    ) -> RedisResult<(MultiplexedConnection, Hello)> {
        let info = self.info(address, sign_in)?;
        let client = match address.tls {
            true => Client::build_with_tls(info, self.certificates())?,
            false => Client::open(info)?,
        };
        let mut client =
            client.get_multiplexed_async_connection_with_config(&self.options()).await?;
        let fields: HashMap<String, Value> =
            match cmd("HELLO").arg(2).query_async(&mut client).await {
                // A proxy may not know the command. It then stands for a plain server.
                Err(error) if error.kind() == ServerErrorKind::ResponseError.into() => {
                    HashMap::new()
                }
                fields => fields?,
            };
        let field = |name| fields.get(name).and_then(|it| redis::from_redis_value_ref(it).ok());
        let (mode, role): (Option<String>, _) = (field("mode"), field("role"));
        let is_replica = role.is_some_and(|role| role == "replica");
        Ok((client, Hello { mode: mode.unwrap_or_default(), is_replica }))
    }

    async fn connect_to_cluster(&self, address: &Address) -> RedisResult<Box<dyn Connection>> {
        let mut builder = ClusterClientBuilder::new([self.info(address, true)?])
            .async_dns_resolver(self.names.clone())
            .tcp_settings(tcp_settings())
            .database_id(address.database.unwrap_or(0).into())
            .retries(2)
            .min_retry_wait(10)
            .max_retry_wait(100);
        if address.tls {
            builder = builder.certs(self.certificates());
        }
        let client = builder.build()?.get_async_connection().await?;
        Ok(RedisConnection::boxed(client, self.credentials.password.clone()))
    }

    async fn connect_to_primary(
        &self,
        sentinel: &Address,
        primary: &str,
        signed_in: bool,
    ) -> RedisResult<MultiplexedConnection> {
        // The Sentinel client takes no resolver, so it gets addresses, unless TLS needs the name.
        let hosts = match sentinel.tls {
            true => vec![sentinel.host.clone()],
            false => self
                .names
                .addresses(&sentinel.host)
                .await?
                .iter()
                .map(ToString::to_string)
                .collect(),
        };
        let hosts = hosts.into_iter().map(|host| connection_addr(sentinel, host));
        let mut builder = SentinelClientBuilder::new(hosts, primary, SentinelServerType::Master)?
            .set_client_to_redis_tcp_settings(tcp_settings());
        if let Some(user) = &sentinel.user {
            builder = builder.set_client_to_redis_username(user);
            if signed_in {
                builder = builder.set_client_to_sentinel_username(user);
            }
        }
        if let Some(password) = &self.credentials.password {
            builder = builder.set_client_to_redis_password(password.expose());
            if signed_in {
                builder = builder.set_client_to_sentinel_password(password.expose());
            }
        }
        if sentinel.tls {
            builder = builder
                .set_client_to_sentinel_certificates(self.certificates())
                .set_client_to_redis_tls_mode(TlsMode::Secure)
                .set_client_to_redis_certificates(self.certificates());
        }
        builder.build()?.get_async_connection_with_config(&self.options()).await
    }

    fn info(&self, address: &Address, sign_in: bool) -> RedisResult<ConnectionInfo> {
        let mut settings = RedisConnectionInfo::default().set_skip_set_lib_name();
        if let Some(password) = self.credentials.password.as_ref().filter(|_| sign_in) {
            settings = settings.set_password(password.expose());
            settings = address.user.iter().fold(settings, RedisConnectionInfo::set_username);
        }
        let info = connection_addr(address, address.host.clone()).into_connection_info()?;
        Ok(info.set_redis_settings(settings).set_tcp_settings(tcp_settings()))
    }

    /// The session limits the time of every request, so the client has no limits of its own.
    fn options(&self) -> AsyncConnectionConfig {
        let options = AsyncConnectionConfig::new().set_dns_resolver(self.names.clone());
        options.set_connection_timeout(None).set_response_timeout(None)
    }

    fn certificates(&self) -> TlsCertificates {
        TlsCertificates { client_tls: None, root_cert: self.credentials.roots.clone() }
    }
}

impl Server for Redis {
    fn connect(&self) -> Reply<'_, Box<dyn Connection>> {
        Box::pin(async move {
            let failures = parking_lot::Mutex::new(Vec::new());
            let attempts = self.settings.addresses.iter().zip(0..).map(|(address, index)| {
                let failures = &failures;
                Box::pin(async move {
                    tokio::time::sleep(HEAD_START * index).await;
                    let attempt =
                        tokio::time::timeout(ADDRESS_TIMEOUT, self.connect_through(address));
                    let reason = match attempt.await {
                        Ok(Ok(connection)) => return Ok(connection),
                        Ok(Err(error)) => describe(&error, self.credentials.password.as_ref()),
                        Err(_) => format!("no reply in {} s", ADDRESS_TIMEOUT.as_secs()),
                    };
                    failures.lock().push(format!("{address}: {reason}"));
                    Err(())
                })
            });
            // The configuration has at least one address, which `select_ok` needs.
            let connected = select_ok(attempts).await.map(|(connection, _)| connection);
            connected.map_err(|()| Failure::Lost(failures.lock().join("; ")))
        })
    }
}

struct Hello {
    mode: String,
    is_replica: bool,
}

/// The primary that the address names, or else the only one that the Sentinel monitors.
async fn primary_name(
    address: &Address,
    sentinel: &mut MultiplexedConnection,
) -> RedisResult<String> {
    if let Some(name) = &address.primary {
        return Ok(name.clone());
    }
    match cmd("ROLE").query_async(sentinel).await? {
        Role::Sentinel { mut primary_names } if primary_names.len() == 1 => {
            Ok(primary_names.remove(0))
        }
        _ => Err(unusable("this Sentinel does not monitor exactly one primary: add /NAME")),
    }
}

fn connection_addr(address: &Address, host: String) -> ConnectionAddr {
    match address.tls {
        true => {
            ConnectionAddr::TcpTls { host, port: address.port, insecure: false, tls_params: None }
        }
        false => ConnectionAddr::Tcp(host, address.port),
    }
}

fn tcp_settings() -> TcpSettings {
    TcpSettings::default().set_nodelay(true)
}

fn unusable(reason: &'static str) -> RedisError {
    std::io::Error::other(reason).into()
}
