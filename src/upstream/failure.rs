//! Why a question has no new answer.

use std::error::Error;
use std::io;
use std::sync::Arc;

use strum::{EnumDiscriminants, FromRepr, IntoStaticStr, VariantArray};

use crate::wire::{ExtendedError, Rcode, Response};

#[derive(Debug, Clone, PartialEq, thiserror::Error, EnumDiscriminants)]
#[strum_discriminants(name(FailureKind), derive(VariantArray, IntoStaticStr))]
#[strum_discriminants(strum(serialize_all = "snake_case"))]
pub enum Failure {
    #[error("no reply from upstream")]
    Timeout,
    /// A refused or broken connection, or a bad certificate.
    #[error("upstream unreachable: {0}")]
    Unreachable(Arc<str>),
    #[error("upstream answered {0}")]
    Rcode(Rcode),
    #[error("upstream sent a referral")]
    Referral,
    #[error("upstream's reply is unusable")]
    Garbage,
    #[error("upstream has only stale data")]
    Stale,
    #[error("the registry has no leader")]
    NoLeader,
    /// Upstream denied a name that has data, and is not believed.
    #[error("denial doubted: {0}")]
    Doubted(Doubt),
    #[error("the replicas disagree")]
    Disputed,
    #[error("upstream forwards back to this resolver")]
    Loop,
    /// A limit of this host or this process, which says nothing about the upstream.
    #[error("the resolver is overloaded")]
    Overloaded,
}

/// Why a denial is not believed. The numbers are part of the state file's format.
#[derive(Debug, Clone, Copy, PartialEq, FromRepr, thiserror::Error)]
#[repr(u8)]
pub enum Doubt {
    #[error("the sentinel is denied too")]
    SentinelDenied = 1,
    #[error("the watch still lists members")]
    WatchListsMembers = 2,
    #[error("the registry's index went back")]
    IndexWentBack = 3,
    #[error("other services have vanished too")]
    OthersVanished = 4,
    #[error("the registry may still be refilling")]
    Refilling = 5,
    #[error("serve-stale-over-negative is set")]
    OverNegative = 6,
}

impl Failure {
    /// Whether upstream did answer, with something that is not taken as new data. It is then in no
    /// need of a pause, and its next answer may be the good one.
    pub fn is_answer(&self) -> bool {
        matches!(self, Self::Stale | Self::NoLeader | Self::Doubted(_) | Self::Disputed)
    }

    /// An error with each of its causes, which is where TLS says what is wrong with a certificate.
    pub fn unreachable(error: &dyn Error) -> Self {
        let causes = std::iter::successors(Some(error), |&error| error.source());
        let causes: Vec<_> = causes.map(ToString::to_string).collect();
        Self::Unreachable(causes.join(": ").into())
    }

    /// The Extended DNS Error code.
    pub fn code(&self) -> u16 {
        match self {
            Self::Timeout => ExtendedError::NO_REACHABLE_AUTHORITY,
            Self::Loop | Self::Overloaded => ExtendedError::OTHER,
            _ if self.is_answer() => ExtendedError::OTHER,
            _ => ExtendedError::NETWORK_ERROR,
        }
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        match error.raw_os_error() {
            Some(libc::EMFILE | libc::ENFILE | libc::ENOBUFS | libc::ENOMEM | libc::EAGAIN) => {
                Self::Overloaded
            }
            _ => Self::unreachable(&error),
        }
    }
}

/// The upstream's reply or failure, unless the connection ended before there was either.
pub type SendResult = Result<Result<Response, Failure>, ConnectionLost>;

#[derive(Clone)]
pub struct ConnectionLost(pub Failure);
