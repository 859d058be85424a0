//! The commands of the shared cache, and what their errors mean.

use redis::aio::ConnectionLike;
use redis::{Cmd, ErrorKind, FromRedisValue, RedisError, RedisResult, Script, ServerErrorKind};
use redis::{Value, cmd};

use crate::config::shared_cache::Password;
use crate::fleet::server::{Connection, EPOCH_SECONDS, Failure, Reply, ServerTime, Stored};

const READ: &str = include_str!("read.lua");
const WRITE: &str = include_str!("write.lua");
const MAX_ERROR_LEN: usize = 200;

/// `C` is the client's connection to one server, or to a cluster.
pub struct RedisConnection<C> {
    client: C,
    password: Option<Password>,
    read: Script,
    write: Script,
}

impl<C: ConnectionLike + Clone + Send + Sync + 'static> RedisConnection<C> {
    pub fn boxed(client: C, password: Option<Password>) -> Box<dyn Connection> {
        Box::new(Self { client, password, read: Script::new(READ), write: Script::new(WRITE) })
    }

    async fn query<T: FromRedisValue>(&self, command: &Cmd) -> RedisResult<T> {
        command.query_async(&mut self.client.clone()).await
    }

    /// `Script::invoke_async` would load the script on every node of a cluster, and fail if any one
    /// of them is down. EVAL loads it only where it is needed.
    async fn run<T: FromRedisValue>(
        &self,
        (script, source): (&Script, &str),
        keys: &[&String],
        arguments: &[&Vec<u8>],
    ) -> Result<T, Failure> {
        let command =
            |name, script| cmd(name).arg(script).arg(keys.len()).arg(keys).arg(arguments).take();
        let result = match self.query(&command("EVALSHA", script.get_hash())).await {
            Err(error) if error.kind() == ServerErrorKind::NoScript.into() => {
                self.query(&command("EVAL", source)).await
            }
            result => result,
        };
        result.map_err(|error| self.failure(&error))
    }

    fn failure(&self, error: &RedisError) -> Failure {
        let text = describe(error, self.password.as_ref());
        // These say that another server should be used, or that this one is not ready.
        const MOVE_ON: [&str; 7] =
            ["READONLY", "MASTERDOWN", "CLUSTERDOWN", "MOVED", "LOADING", "NOAUTH", "BUSY"];
        match error.code() {
            Some(code) if !MOVE_ON.contains(&code) && !text.contains("READONLY") => {
                Failure::Rejected(text)
            }
            _ => Failure::Lost(text),
        }
    }
}

impl<C: ConnectionLike + Clone + Send + Sync + 'static> Connection for RedisConnection<C> {
    fn read<'a>(&'a self, keys: &'a [String]) -> Reply<'a, (ServerTime, Vec<Stored>)> {
        Box::pin(async move {
            let (time, values): (i64, Vec<Value>) =
                self.run((&self.read, READ), &Vec::from_iter(keys), &[]).await?;
            let values = values.into_iter().map(|value| match value {
                Value::BulkString(bytes) => Stored::Value(bytes),
                Value::Int(_) => Stored::Oversized,
                _ => Stored::Nothing,
            });
            Ok((ServerTime(time), values.collect()))
        })
    }

    fn write<'a>(&'a self, values: &'a [(String, Vec<u8>)]) -> Reply<'a, ServerTime> {
        Box::pin(async move {
            let (keys, values): (Vec<_>, Vec<_>) = values.iter().map(|(a, b)| (a, b)).unzip();
            self.run((&self.write, WRITE), &keys, &values).await.map(ServerTime)
        })
    }

    fn renew_epoch<'a>(&'a self, key: &'a str) -> Reply<'a, Option<u64>> {
        Box::pin(async move {
            match self.query(cmd("GETEX").arg(key).arg("EX").arg(EPOCH_SECONDS)).await {
                Ok(Value::BulkString(digits)) => {
                    Ok(str::from_utf8(&digits).ok().and_then(|digits| digits.parse().ok()))
                }
                Err(error) if error.code() != Some("WRONGTYPE") => Err(self.failure(&error)),
                _ => Ok(None),
            }
        })
    }

    fn set_epoch<'a>(&'a self, key: &'a str, epoch: u64) -> Reply<'a, ()> {
        Box::pin(async move {
            let set = self.query(cmd("SET").arg(key).arg(epoch).arg("EX").arg(EPOCH_SECONDS)).await;
            set.map_err(|error| self.failure(&error))
        })
    }
}

/// The text of `error` for an operator. A server can quote a command that it rejects, AUTH included.
pub fn describe(error: &RedisError, password: Option<&Password>) -> String {
    let text = error.to_string();
    let quotes_password = password.is_some_and(|password| text.contains(password.expose()));
    if error.kind() == ErrorKind::AuthenticationFailed || error.code() == Some("WRONGPASS") {
        "the server refuses the user name or the password".to_owned()
    } else if error.code() == Some("NOAUTH") {
        "the server wants a password: set shared-cache-password-file".to_owned()
    } else if quotes_password {
        format!("{}, in words that contain the password", error.category())
    } else {
        text[..text.floor_char_boundary(MAX_ERROR_LEN)].replace(char::is_control, " ")
    }
}
