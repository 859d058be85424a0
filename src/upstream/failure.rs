//! Why a question has no new answer.

use std::error::Error;
use std::io;
use std::sync::Arc;

use strum::{EnumDiscriminants, IntoStaticStr, VariantArray};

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
    #[error("upstream forwards back to this resolver")]
    Loop,
    /// A limit of this host or this process, which says nothing about the upstream.
    #[error("the resolver is overloaded")]
    Overloaded,
}

impl Failure {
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
            Self::Loop | Self::Overloaded | Self::Stale => ExtendedError::OTHER,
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
