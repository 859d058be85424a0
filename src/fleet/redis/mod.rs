//! Redis or Valkey as the shared cache's server: alone, behind Sentinel, or as a cluster.

mod connect;
mod connection;
mod names;

pub use connect::Redis;
#[cfg(test)]
pub use connection::RedisConnection;
pub use names::LookUp;
