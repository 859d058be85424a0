//! How the server is, as far as this host knows. Each change is logged once.

use strum::{IntoStaticStr, VariantArray};
use tracing::{info, warn};

use crate::base::clock::Time;

#[derive(Debug, Clone, Copy, PartialEq, VariantArray, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Condition {
    /// The first attempt has yet to end.
    Connecting,
    Up,
    /// It replies, but too late for a client to wait for it.
    Slow,
    /// It rejects some commands, as it does when it is full.
    Rejecting,
    Down,
}

#[derive(Debug, Clone, Copy, PartialEq, VariantArray, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Operation {
    Connect,
    /// The regular look at the epoch.
    Check,
    Read,
    Write,
}

#[derive(Clone)]
pub struct Health {
    /// When the condition last changed.
    pub since: Time,
    /// When the read that is under way was sent.
    pub reading_since: Option<Time>,
    pub is_writing: bool,
    connection: Connection,
    slow: bool,
    /// The reason for each operation whose last attempt was rejected.
    rejections: Vec<(Operation, String)>,
}

#[derive(Clone)]
enum Connection {
    Connecting,
    Up,
    Down(String),
}

impl Health {
    pub fn new(now: Time) -> Self {
        let (reading_since, is_writing, slow, rejections) = Default::default();
        let connection = Connection::Connecting;
        Self { since: now, reading_since, is_writing, connection, slow, rejections }
    }

    pub fn condition(&self) -> Condition {
        match self.connection {
            Connection::Connecting => Condition::Connecting,
            Connection::Down(_) => Condition::Down,
            Connection::Up if self.slow => Condition::Slow,
            Connection::Up if !self.rejections.is_empty() => Condition::Rejecting,
            Connection::Up => Condition::Up,
        }
    }

    pub fn error(&self) -> Option<&str> {
        match &self.connection {
            Connection::Down(reason) => Some(reason),
            _ => self.rejections.last().map(|(_, reason)| reason.as_str()),
        }
    }

    pub fn lost(&mut self, reason: String, now: Time) {
        self.change(now, |health| {
            *health = Self { connection: Connection::Down(reason), ..Self::new(health.since) };
        });
    }

    /// Notes a reply. `slow` is `None` if its time says nothing, as for a large write.
    pub fn replied(
        &mut self,
        operation: Operation,
        rejection: Option<String>,
        slow: Option<bool>,
        now: Time,
    ) {
        self.change(now, |health| {
            health.connection = Connection::Up;
            health.slow = slow.unwrap_or(health.slow);
            // Reads are rare, so a rejected one must not stand until the next outage.
            let ends =
                |old| old == operation || (old, operation) == (Operation::Read, Operation::Check);
            health.rejections.retain(|(old, _)| !ends(*old));
            health.rejections.extend(rejection.map(|reason| (operation, reason)));
        });
    }

    fn change(&mut self, now: Time, edit: impl FnOnce(&mut Self)) {
        let before = self.condition();
        edit(self);
        if self.condition() == before {
            return;
        }
        self.since = now;
        let error = self.error();
        match self.condition() {
            Condition::Connecting => {}
            Condition::Up => info!("the shared cache is up"),
            Condition::Slow => warn!("the shared cache is slow, so clients do not wait for it"),
            Condition::Rejecting => warn!(error, "the shared cache rejects commands"),
            Condition::Down => warn!(error, "the shared cache is down"),
        }
    }
}
