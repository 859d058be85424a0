//! What the shared cache needs of its server. `redis` provides it, and tests simulate it.

use futures_util::future::BoxFuture;

pub trait Server: Send + Sync {
    /// Finds the server that takes writes now, and connects to it.
    fn connect(&self) -> Reply<'_, Box<dyn Connection>>;
}

pub trait Connection: Send + Sync {
    /// The value of each key, and the time at which they were read.
    fn read<'a>(&'a self, keys: &'a [String]) -> Reply<'a, (ServerTime, Vec<Stored>)>;

    /// Merges each value into that of its key, atomically, by the rules of `redis/write.lua`.
    fn write<'a>(&'a self, values: &'a [(String, Vec<u8>)]) -> Reply<'a, ServerTime>;

    /// The epoch at `key`, which then lasts for another [`EPOCH_SECONDS`].
    fn renew_epoch<'a>(&'a self, key: &'a str) -> Reply<'a, Option<u64>>;

    fn set_epoch<'a>(&'a self, key: &'a str, epoch: u64) -> Reply<'a, ()>;
}

/// The epoch is a random number that the first host leaves on the server. A host that finds it gone
/// or changed knows that the server was emptied. It expires this long after the last host has left.
pub const EPOCH_SECONDS: u64 = 30;

pub type Reply<'a, T> = BoxFuture<'a, Result<T, Failure>>;

/// Microseconds since 1970 on the server's clock, the only one that all hosts have in common.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct ServerTime(pub i64);

/// Its text goes to logs and to `status`, so it never contains the password.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
pub enum Failure {
    /// The connection is of no more use.
    #[error("{0}")]
    Lost(String),
    /// The server would not run this command, and may still run others. A full one still reads.
    #[error("{0}")]
    Rejected(String),
}

/// What is at a key.
#[derive(Debug, Clone, PartialEq)]
pub enum Stored {
    Nothing,
    Value(Vec<u8>),
    /// The server did not send it.
    Oversized,
}
